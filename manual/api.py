"""The pages of the API, made from the packages' `__all__`, so that a new name appears by itself."""

import contextlib
import functools
import inspect
from collections import Counter
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import rmjax

# The names of `rmjax` itself go to a page by the folder that defines them, and else to the last.
TOPICS = {
    "core": ("Records and risk measures", "The things that all methods pass to each other."),
    "estimators": ("Estimators", "The methods, their transformations and their steps."),
    "sampling": ("Sampling", "Scenarios, training samples, and transformations of problems."),
    "contracts": ("Contracts", "Early exercise, and exposure through time."),
    "decisions": ("Repeated decisions", "Policies for swing options, withdrawals and hedges."),
    "analysis": ("Analysis", "Greeks, backtests, value processes and comparisons."),
    "tools": ("Further tools", "Tools for proxies and files, and rmjax's warnings and errors."),
}


class Entry(NamedTuple):
    path: str
    page: str
    value: Any

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]

    @property
    def address(self) -> str:
        return f"api/{self.page}.html#{self.path}"


def _walk(module: ModuleType) -> Iterator[Entry]:
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from _walk(value)
            continue
        page = module.__name__.removeprefix("rmjax.")
        if module is rmjax:
            folder = getattr(value, "__module__", "").removeprefix("rmjax.").partition(".")[0]
            page = folder if folder in TOPICS else "tools"
        yield Entry(f"{module.__name__}.{name}", page, value)


@functools.cache
def entries() -> tuple[Entry, ...]:
    return tuple(_walk(rmjax))


def _by_page() -> dict[str, list[Entry]]:
    found: dict[str, list[Entry]] = {page: [] for page in TOPICS}
    for entry in entries():
        found.setdefault(entry.page, []).append(entry)
    return found


def _heading(page: str) -> tuple[str, str]:
    return TOPICS.get(page) or (f"rmjax.{page}", inspect.getdoc(getattr(rmjax, page)) or "")


def _summary(entry: Entry) -> str:
    if not callable(entry.value):
        return "A constant."
    first = (inspect.getdoc(entry.value) or "").partition("\n\n")[0]
    return " ".join(first.split())


def pages() -> dict[str, str]:
    """By file name, a page that lists its names and then has mkdocstrings describe each."""
    found = {}
    for page, members in _by_page().items():
        title, introduction = _heading(page)
        lines = [f"# {title}", "", introduction, "", "| Name | Summary |", "|---|---|"]
        lines += [f"| [`{entry.name}`](#{entry.path}) | {_summary(entry)} |" for entry in members]
        lines += [f"\n::: {entry.path}" for entry in members]
        found[f"api/{page}.md"] = "\n".join(lines) + "\n"
    return found


def index() -> str:
    """Every name, under a link to its page."""
    lines = ["## All names"]
    for page, members in _by_page().items():
        names = ", ".join(f"[`{entry.name}`](../api/{page}.md#{entry.path})" for entry in members)
        lines.append(f"**[{_heading(page)[0]}](../api/{page}.md):** {names}")
    return "\n\n".join(lines) + "\n"


def spellings() -> dict[str, str]:
    """The address of each way to write a public name that cannot mean something else."""
    taken = {"annuities", *rmjax.problems.names(), *TOPICS}
    for entry in entries():
        with contextlib.suppress(TypeError, ValueError):  # constants and errors have no signature
            taken |= set(inspect.signature(entry.value).parameters)
    counts = Counter(entry.name for entry in entries())
    found = {}
    for entry in entries():
        found[entry.path] = entry.address
        short = entry.path.removeprefix("rmjax.")
        if short != entry.name:
            found[short] = entry.address
        if entry.name == "Problem":  # its other constructors
            for name in filter(lambda name: name.startswith("from_"), dir(entry.value)):
                found[f"{entry.path}.{name}"] = found[f"{short}.{name}"] = f"{entry.address}.{name}"
        if counts[entry.name] == 1 and entry.name not in taken:
            found[entry.name] = entry.address
    return found
