"""The cache of compiled code on disk: where it is, its size, and its repair.

JAX writes an entry in place, so a kill can leave half of one, which it then warns of in every run
and never replaces. Its own size limit needs a lock and a second file per entry, which a kill can
leave missing too.
"""

import contextlib
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax

from .._disk_cache import keep_compiled

MOST_BYTES = 256 * 2**20
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


@contextlib.contextmanager
def kept_on_disk() -> Iterator[None]:
    """Use a folder of our own, unless the user has set one or there is nowhere to put it."""
    folder = None
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            folder = keep_compiled()
    try:
        yield
    finally:
        if folder is not None:
            trim(folder, MOST_BYTES)


def repaired(warning: str) -> bool:
    """If this is JAX's warning of an unreadable entry, remove that entry, and say if it is gone.

    JAX warns before it compiles, and afterwards writes the entry that it finds missing.
    """
    found = _UNREADABLE.match(warning)
    if found is None:
        return False
    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    try:
        # The warning names only the function, which has an entry for each model and size.
        suspects = [path for path in _entries(folder) if path.name.startswith(f"{found[1]}-")]
        for path in [path for path in suspects if not _unpacks(path)] or suspects:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(suspects)


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the entries that were used longest ago, until the others fit."""
    entries = []
    for path in _entries(folder):
        with contextlib.suppress(OSError):  # another run may be trimming too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _entries(folder: Path) -> list[Path]:
    return list(folder.glob("*-cache"))


def _unpacks(path: Path) -> bool:
    """Whether it is known to be whole. Where JAX packs with Zstandard, no entry is."""
    try:
        zlib.decompress(path.read_bytes())
    except zlib.error:
        return False
    return True
