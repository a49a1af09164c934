"""Writing a file so that an interrupted run leaves the old one whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any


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


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Check a destination. Callers do so before long work, so that none of it is lost."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"Cannot write {target}: it exists and is not a regular file.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {target}: its folder is read-only.")
    return target


def require_other_file(output: Path, *sources: Any) -> None:
    for source in sources:
        if (
            isinstance(source, Path)
            and source.exists()
            and output.exists()
            and output.samefile(source)
        ):
            raise ValueError(f"--output would overwrite {source}. Choose another name.")
