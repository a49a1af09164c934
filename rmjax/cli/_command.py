"""What every command gets: the options of a table's form, and the check of its outputs."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..io._atomic import require_writable
from ._arguments import TableForm

_OUTPUTS = "output", "plot"  # every other parameter that names a file is an input
_PYTHON_FILE = re.compile(r"([^,=]+\.py):")  # as in a.py:option=b.py:swap


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """The function as typer is to see it, with an option for each field of its `form`."""
    own = dict(inspect.signature(function).parameters)
    fields = inspect.signature(TableForm).parameters if own.pop("form", None) else {}

    @functools.wraps(function)
    def command(**given: Any) -> None:
        _require_separate_outputs(given)
        if fields:
            given["form"] = TableForm(**{name: given.pop(name) for name in fields})
        function(**given)

    parameters = [*own.values(), *fields.values()]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _require_separate_outputs(given: Mapping[str, Any]) -> None:
    """No output may be an input or another output, by any spelling or link."""
    taken = [path for name, x in given.items() if name not in _OUTPUTS for path in _files(x)]
    for option in _OUTPUTS:
        for output in _files(given.get(option)):
            for other in taken:
                are_linked = output.exists() and other.exists() and output.samefile(other)
                if are_linked or output.resolve() == other.resolve():
                    raise ValueError(
                        f"--{option} {output} would overwrite {other}, which this command also"
                        f" uses. Give --{option} another name."
                    )
            taken.append(require_writable(output))


def _files(value: object) -> Iterator[Path]:
    for each in value if isinstance(value, list | tuple) else [value]:
        if isinstance(each, Path):
            yield each
        elif isinstance(each, str):
            yield from (Path(name.strip()).expanduser() for name in _PYTHON_FILE.findall(each))
