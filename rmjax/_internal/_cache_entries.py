"""The files in JAX's cache of compiled code."""

import contextlib
import os
import zlib
from pathlib import Path

_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # JAX names an entry by its function and a SHA-256
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # how an entry starts, where JAX does not pack with zlib
_SECOND = 10**9  # nanoseconds
# An entry that was found whole gets this fraction of a second in its time, until it is written to.
_CHECKED = 271_828_000


def remove_damaged(folder: Path) -> None:
    """JAX writes an entry in place, so a kill can leave half of one, which it never replaces."""
    for entry in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # another process may have removed it
            if (status := entry.stat()).st_mtime_ns % _SECOND == _CHECKED:
                continue
            if _unpacks(entry.read_bytes()):
                marked = status.st_mtime_ns // _SECOND * _SECOND + _CHECKED
                os.utime(entry, ns=(status.st_atime_ns, marked))
            else:
                entry.unlink()


def _unpacks(content: bytes) -> bool:
    try:
        if not content.startswith(_ZSTANDARD):
            return bool(zlib.decompress(content))
        import pyarrow as pa

        return bool(pa.input_stream(pa.py_buffer(content), "zstd").read())
    except (zlib.error, OSError):
        return False
