"""The largest inputs that are read. Each is checked before the memory is taken."""

import zipfile
from pathlib import Path

from .._internal._faults import TableError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 400_000_000
MAX_BYTES = 2**32


def require_shape(name: str, rows: int, columns: int) -> None:
    sizes = (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", rows * columns, MAX_CELLS),
    )
    for what, count, limit in sizes:
        if count > limit:
            raise TableError(f"{name} has at least {count:,} {what}; the limit is {limit:,}.")


def require_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise TableError(
            f"{name} holds at least {size:,} bytes once unpacked and decoded; the limit is"
            f" {MAX_BYTES / 2**30:g} GiB."
        )


def archive_members(name: str, path: Path) -> list[str]:
    """The names in a zip file, whose unpacked size is within the limit."""
    with zipfile.ZipFile(path) as archive:
        require_bytes(name, sum(member.file_size for member in archive.infolist()))
        return archive.namelist()
