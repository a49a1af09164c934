"""Running cells, and keeping them on disk."""

import contextlib
import dataclasses
import fnmatch
import hashlib
import inspect
import io
import json
import shlex
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import rmjax

from ._cells import checked_out
from ._pages import is_manual, refresh, write
from ._tables import Entry, Place, Table, render
from ._work import alone_with, announce_work, gather, say

# The release since which the papers' methods have given the same figures for the same key, up to
# rounding. Raise it when one of them changes, and every saved cell is computed again.
_UNCHANGED_SINCE = "0.1.0"


class ChoiceError(ValueError):
    """Rows or columns were asked for that the item does not have."""


class Item(NamedTuple):
    """A table, its texts by suffix, or a figure. `make` may return None, having said why."""

    title: str
    make: Callable[["Run"], Table | dict[str, str] | Figure | None]


@dataclasses.dataclass(frozen=True)
class Run:
    paper: str
    folder: Path
    seed: int = 0
    quick: bool = False
    repetitions: int | None = None
    data: Path | None = None
    command: str = ""
    item: str = "other"  # the table or figure in whose file new cells are kept
    rows: tuple[str, ...] = ()  # the chosen ones, or patterns of them; by default all
    columns: tuple[str, ...] = ()
    jobs: int = 1  # cells at a time

    def size(self, full: Any, toy: Any) -> Any:
        return toy if self.quick else full

    def count(self, full: int) -> int:
        """The repetitions of a cell whose own number is `full`."""
        return self.repetitions or self.size(full, min(full, 2))

    def key(self, name: str) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.seed), zlib.crc32(name.encode()))

    def array(self, name: str, make: Callable[[jax.Array], Any], **settings: Any) -> np.ndarray:
        """`make(key)`: an intermediate result that cells share, kept on disk but not committed."""
        dtype = jax.numpy.zeros(()).dtype.name
        identity = json.dumps([settings, self.seed, dtype, _UNCHANGED_SINCE]).encode()
        path = self.folder / "arrays" / f"{name}-{hashlib.sha256(identity).hexdigest()[:8]}.npy"
        with alone_with(path):
            if not path.exists():
                announce_work(name)
                start, content = time.perf_counter(), io.BytesIO()
                np.save(content, np.asarray(make(self.key(name))))
                write(path, content.getvalue())
                say(f"  {name}: made in {time.perf_counter() - start:.1f} s")
        return np.load(path).astype(float)

    def cell(
        self,
        name: str,
        experiment: Callable[..., dict[str, Any]],
        count: int,
        *,
        current: bool = False,
        **settings: Any,
    ) -> dict[str, np.ndarray]:
        """`experiment(key, **settings)`, `count` times, stacked by field.

        A repetition's key depends on the seed, the name and its number alone. Each is saved as it
        ends, and is used again for as long as the settings and the seed are the same.

        Args:
            current: its method is still changing, so check the cell after any change to rmjax.
        """
        identity = {
            "experiment": experiment.__name__,
            "settings": {key: _fingerprint(value) for key, value in settings.items()},
            "seed": self.seed,
        } | ({} if current else {"rmjax": _UNCHANGED_SINCE, "code": None})

        def repetition(key: jax.Array) -> dict[str, Any]:
            announce_work(name)
            return experiment(key, **settings)

        published = current and is_manual(self.folder.parent)
        with checked_out(self.folder, self.item, name, published) as folder:
            file = folder / f"{name}.json"
            return rmjax.repeated_runs(
                self.key(name), repetition, count, file=file, identity=identity, label=name
            )

    def cells_of(self, name: str) -> contextlib.AbstractContextManager[Path]:
        """A folder in which `rmjax.compare` may keep its cells, in a subfolder of this name."""
        announce_work(name)
        return checked_out(self.folder, self.item, name, is_manual(self.folder.parent))

    def chosen(self, axis: str, names: Iterable[str]) -> list[str]:
        """Those of a table's `"rows"` or `"columns"` that were asked for."""
        names = list(dict.fromkeys(names))

        def matching(wish: str) -> set[str]:
            pattern = wish.strip().lower()
            return {x for x in names if x.lower() == pattern or fnmatch.fnmatch(x.lower(), pattern)}

        wanted: set[str] = set()
        for wish in getattr(self, axis):
            parts = [matching(wish)] if matching(wish) else list(map(matching, wish.split(",")))
            if not all(parts):
                choices = "".join(f'\n  "{name}"' for name in names)
                raise ChoiceError(f"{self.item} has no {axis[:-1]} {wish!r}. Choose from:{choices}")
            wanted = wanted.union(*parts)
        return [name for name in names if name in wanted or not wanted]

    def draft(self, texts: Mapping[str, str]) -> None:
        """Write a table as far as it has come, beside any whole one."""
        for suffix, text in texts.items():
            write(self.folder / f"{self.item}.partial.{suffix}", text)

    def produce(self, name: str, item: Item) -> None:
        """Write an item. Unless it is whole, `.partial` stands before its files' suffixes."""
        choices = {"--rows": self.rows, "--columns": self.columns}
        words = [word for option, names in choices.items() if names for word in (option, *names)]
        if words and inspect.signature(item.make).return_annotation is Figure:
            raise ChoiceError(f"{name} is a figure, and has no rows or columns to choose.")
        made_by = f"`{self.command} {shlex.join([name, *words])}`"
        # With `--output docs/results`, one of these folders has the set's page in the manual.
        folders = self.folder.parent, self.folder.parent.parent / "papers"
        pages = [folder / f"{self.paper}.md" for folder in folders]
        run, is_whole = dataclasses.replace(self, item=name), not words
        if self.repetitions and is_manual(self.folder.parent):
            text = "".join(page.read_text(encoding="utf-8") for page in pages if page.is_file())
            files = (self.folder / f"{name}.{suffix}" for suffix in ("csv", "png"))
            is_published = f"<!-- {name} -->" in text or any(map(Path.exists, files))
            is_whole &= made_by in text or not is_published
        say(f"{name}: {item.title}")
        with rmjax.plots.style():
            result = item.make(run)
        if isinstance(result, Table):
            result = run.filled(result, item.title, made_by)
        elif isinstance(result, dict):
            result["md"] += f"\nMade by {made_by}.\n"
        stem = self.folder / (name if is_whole else f"{name}.partial")
        if isinstance(result, dict):
            for suffix, text in result.items():
                write(Path(f"{stem}.{suffix}"), text)
            for page in pages * is_whole:
                refresh(page, name, result["md"])
            print(result["md"], flush=True)
            say(f"Wrote {stem}.{', .'.join(result)}")
        elif result is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            for suffix in ("png", "pdf"):
                rmjax.plots.save(f"{stem}.{suffix}", result)
            print(f"Wrote {stem}.png and .pdf\n", flush=True)
        for path in list(self.folder.glob(f"{name}.partial.*")) * is_whole:
            path.unlink()

    def filled(self, table: Table, title: str, made_by: str) -> dict[str, str]:
        """The texts of the chosen part of a table, of which drafts are written as it fills."""
        rows = self.chosen("rows", (row for row, _ in table.entries))
        columns = self.chosen("columns", (column for _, column in table.entries))
        entries = {k: x for k, x in table.entries.items() if k[0] in rows and k[1] in columns}
        if not entries:
            raise ChoiceError(f"{self.item} has no figure in those rows and columns.")

        def texts(found: Mapping[Place, Entry | None], notes: Any = table.notes) -> dict[str, str]:
            part = table._replace(entries=entries, notes=notes)
            return render(part, found, self.paper, self.item, title, made_by)

        tasks = {key: x if callable(x) else lambda x=x: x for key, x in entries.items()}
        jobs = 1 if table.alone else self.jobs
        found = gather(tasks, jobs, lambda part: self.draft(texts(part)), table.summaries)
        if len(entries) < len(table.entries):
            return texts(found)
        return texts(found, [note() if callable(note) else note for note in table.notes])


def _fingerprint(value: Any) -> Any:
    """A setting as JSON; an array as its digest."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value, float).tobytes()).hexdigest()[:16]
    return json.loads(json.dumps(value))
