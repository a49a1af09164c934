"""Writing a file so that an interrupted run leaves the old one whole."""

import contextlib
import os
import re
import shutil
import uuid
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary name to write to, which takes the place of `path` if the block succeeds.

    It keeps the suffix, from which writers choose their format.
    """
    target = require_writable(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def require_writable(path: str | os.PathLike[str], suffixes: Collection[str] = ()) -> Path:
    """Check a destination, and any format. Callers do so before long work, so that none is lost."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"Cannot write {target}: it exists and is not a regular file.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {target}: its folder is read-only.")
    if (sheets := _count_sheets(target)) > 1:
        raise ValueError(
            f"{target} is a workbook of {sheets} sheets, which writing to it would lose. Give"
            " another name."
        )
    if suffixes and target.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot tell a format from {path}. End it in {', '.join(suffixes)}.")
    return target


def _count_sheets(path: Path) -> int:
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as book:
        return sum(bool(re.fullmatch(r"xl/\w*sheets/[^/]+", part)) for part in book.namelist())
    return 0
