"""Saved cells: one JSON file for each table, with one line for each cell.

rmjax saves a cell as a file of its own after every repetition. Such files exist here only while a
table is being made, in `unfinished/`, where those that it has replaced stay too. A cell that
several tables use is kept with the first.
"""

import contextlib
import functools
import json
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ._pages import write
from ._work import alone_with

Cells = dict[str, Any]  # by name, which may have slashes


_FILES = threading.Lock()
_IN_USE: list[Path] = []  # a folder for each cell that is checked out


@contextlib.contextmanager
def checked_out(folder: Path, table: str, name: str, published: bool = False) -> Iterator[Path]:
    """A folder with the file `<name>.json`, or the folder `<name>`, as far as they were saved.

    On leaving, whatever has changed in it goes into the tables' files. What a killed run left there
    is newer than those, and is kept.
    """
    unfinished = folder / "unfinished" / table
    with alone_with((folder, name)):
        with _FILES:
            before = saved_cells(folder, name, published)
            write_apart(unfinished, before)
            _IN_USE.append(unfinished)
        try:
            yield unfinished
        finally:
            with _FILES:
                _IN_USE.remove(unfinished)
                _check_in(unfinished, name, before)


def _check_in(unfinished: Path, name: str, before: Cells) -> None:
    files = _files_apart(unfinished, name)
    after = dict.fromkeys(before) | _read_apart(files)
    changed = {key: x for key, x in after.items() if x != before.get(key)}
    store(unfinished.parents[1], unfinished.name, changed)
    for path in files.values():
        path.unlink()
    if unfinished not in _IN_USE:
        for path in [*sorted(unfinished.rglob("*"), reverse=True), unfinished, unfinished.parent]:
            with contextlib.suppress(OSError):  # it is not empty
                path.rmdir()


def saved_cells(folder: Path, name: str, published: bool = False) -> Cells:
    """The cell of this name, and those whose names start with it and a slash.

    Files of single cells in `cells/` are read too. Those that are `published` are marked, so that
    rmjax takes them as they are, whichever code of its own made them.
    """
    found = _read_apart(_files_apart(folder / "cells", name))
    for cells in _tables(folder).values():
        found |= {key: x for key, x in cells.items() if f"{key}/".startswith(f"{name}/")}
    return {key: x | {"code": "any"} for key, x in found.items()} if published else found


def store(folder: Path, table: str, changed: Cells) -> None:
    """Put each cell in the file that has it already, or else in this table's. None removes it."""
    tables = _tables(folder) if changed else {}
    homes = {name: home for home, cells in tables.items() for name in cells}
    for home in {homes.get(name, table) for name in changed}:
        own = {name: x for name, x in changed.items() if homes.get(name, table) == home}
        cells = sorted((name, x) for name, x in (tables.get(home, {}) | own).items() if x)
        lines = (f"{json.dumps(name)}:{json.dumps(x, separators=(',', ':'))}" for name, x in cells)
        write(folder / f"{home}.json", "{\n" + ",\n".join(lines) + "\n}\n")


def write_apart(folder: Path, cells: Cells) -> None:
    """A file for each cell that has none, in the form that `rmjax.compare` keeps."""
    for name, cell in cells.items():
        if not (path := folder / f"{name}.json").exists():
            write(path, json.dumps(cell))


def _tables(folder: Path) -> dict[str, Cells]:
    found = {}
    for path in sorted(folder.glob("*.json")):
        try:
            found[path.stem] = _parsed(path.read_bytes())
        except ValueError as error:
            message = f"{path} is damaged ({error}). Restore it, or delete it to compute its cells."
            raise OSError(message) from None
    return found


@functools.lru_cache(maxsize=64)
def _parsed(content: bytes) -> Cells:
    return dict(json.loads(content))


def _files_apart(folder: Path, name: str) -> dict[str, Path]:
    paths = [folder / f"{name}.json", *(folder / name).rglob("[!.]*.json")]
    paths = [x for x in paths if ".earlier-" not in x.name]
    return {x.relative_to(folder).as_posix().removesuffix(".json"): x for x in paths if x.is_file()}


def _read_apart(files: dict[str, Path]) -> Cells:
    found = {}
    for name, path in files.items():
        with contextlib.suppress(ValueError):  # a damaged cell is computed again
            found[name] = json.loads(path.read_bytes())
    return found
