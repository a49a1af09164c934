"""Compressed files and archives, which are unpacked to a temporary file within the size limit."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import pyarrow as pa

from ..._internal._faults import TableError, damaged_as
from .._limits import archive_members, require_bytes

_BLOCK = 2**22
_LAYERS = 3
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), "zstd"),
    rb"\x04\x22\x4d\x18": lambda path: pa.input_stream(str(path), "lz4"),
}


class Unpacked(NamedTuple):
    name: str  # for messages
    path: Path
    sheet: str | None  # unless it has chosen the archive's member


@contextlib.contextmanager
def unpacked(path: Path, sheet: str | None) -> Iterator[Unpacked]:
    """The file itself, or the table that is packed in it. `sheet` may name an archive's member."""
    found = Unpacked(str(path), path, sheet)
    with contextlib.ExitStack() as stack:
        for _ in range(_LAYERS + 1):
            require_bytes(found.name, found.path.stat().st_size)
            with damaged_as(found.name), contextlib.ExitStack() as opened:
                inner = _open(found, opened)
                if inner is None:
                    break
                stream, name, sheet = inner
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="rmjax-"))
                found = Unpacked(name, Path(folder, "table"), sheet)
                with found.path.open("wb") as file:
                    while block := stream.read(_BLOCK):
                        require_bytes(name, file.tell() + len(block))
                        file.write(block)
        else:
            raise TableError(f"{path} is packed more than {_LAYERS} times over. Unpack it first.")
        yield found


def _open(packed: Unpacked, stack: contextlib.ExitStack) -> tuple[Any, str, str | None] | None:
    name, path, sheet = packed
    with path.open("rb") as file:
        start = file.read(265)
    for mark, opener in _STREAMS.items():
        if re.match(mark, start):
            return stack.enter_context(opener(path)), name, sheet
    if start[257:] in (b"ustar\x0000", b"ustar  \x00"):
        tar = stack.enter_context(tarfile.open(path, "r:"))  # noqa: SIM115
        member, sheet = _member(name, [entry.name for entry in tar if entry.isfile()], sheet)
        return tar.extractfile(member), f"{name} ({member})", sheet
    if not start.startswith(b"PK\x03\x04"):
        return None
    members = archive_members(name, path)
    if any(m.startswith("xl/") for m in members) or all(m.endswith(".npy") for m in members):
        return None
    if "mimetype" in members or "[Content_Types].xml" in members:
        raise TableError(f"{name} is a document, but no xlsx workbook. Save it as xlsx or CSV.")
    archive = stack.enter_context(zipfile.ZipFile(path))
    member, sheet = _member(name, [m for m in members if not m.endswith("/")], sheet)
    if archive.getinfo(member).flag_bits & 1:
        raise TableError(f"{name} is encrypted. Unpack it first.")
    return stack.enter_context(archive.open(member)), f"{name} ({member})", sheet


def _member(name: str, members: list[str], sheet: str | None) -> tuple[str, str | None]:
    """The one table in an archive, beside notes and the hidden files that systems add."""
    paths = {m: PurePosixPath(m) for m in members if not re.search(r"(^|/)(__MACOSX/|\.[^/])", m)}
    named = [m for m, path in paths.items() if sheet in (m, path.name, path.stem)]
    if len(named) == 1:
        return named[0], None
    found = [m for m, path in paths.items() if not re.match("(?i)read_?me|licen[cs]e", path.name)]
    if len(found) == 1 and (sheet is None or paths[found[0]].suffix.lower() in (".xlsx", ".xlsm")):
        return found[0], sheet
    if not found:
        raise TableError(f"{name} is an archive without a table.")
    trouble = "holds several files" if sheet is None else f"holds no one file {sheet!r}"
    shown = ", ".join(found[:30]) + ", ..." * (len(found) > 30)
    raise TableError(f"{name} {trouble}. Choose with --sheet (in Python, sheet=): {shown}.")
