"""The encoding of a text file."""

import codecs
import re
from pathlib import Path

import numpy as np

from ..._internal._checks import warn
from ..._internal._faults import TableError
from .._limits import require_shape
from ._headers import SAMPLE_ROWS

_BLOCK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_encoding(name: str, path: Path, given: str | None) -> str:
    with path.open("rb") as file:
        start = file.read(4_096)
    marked = next((known for mark, known in _MARKS if start.startswith(mark)), None)
    if marked is None and 4 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    chosen = given or marked or "utf-8"
    try:
        "".encode(chosen)
    except LookupError:
        raise ValueError(f"Unknown encoding {chosen!r}. Try utf-8, utf-16 or cp1252.") from None
    fault = _scan(name, path, chosen)
    if fault is None:
        return chosen
    advice = "Name it with --encoding (in Python, encoding=), such as cp1250, cp1251 or shift_jis."
    if given or marked or _scan(name, path, "cp1252"):
        raise TableError(
            f"{name}, line {fault}: the text is not in the encoding {chosen}. {advice}"
        )
    with path.open(encoding="cp1252") as file:
        word = next(filter(None, (re.search(r"\w*[^\x00-\x7f]+\w*", line) for line in file)))[0]
    warn(
        f"{name} is not UTF-8, and was read as Windows-1252, which gives {word!r}. Is that the"
        f" wrong encoding? {advice}"
    )
    return "cp1252"


def _scan(name: str, path: Path, encoding: str) -> int | None:
    """The line that cannot be decoded, if any. It counts the lines against the limit as it goes."""
    decoder, lines = codecs.getincrementaldecoder(encoding)(), 0
    with path.open("rb") as file:
        while True:
            block = file.read(_BLOCK)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                return lines + 1 + block[: getattr(error, "start", 0)].count(b"\n")
            if "\0" in text:
                line = lines + 1 + text.partition("\0")[0].count("\n")
                raise TableError(
                    f"{name}, line {line}: a NUL character, which text does not have. Expected CSV,"
                    " TSV, xlsx, Parquet or npz."
                )
            if text.isascii() and len(text) == len(block):  # many times faster than `count`
                codes = np.frombuffer(block, np.uint8)
                lines += max(int(np.count_nonzero(codes == end)) for end in b"\n\r")
            else:
                lines += max(text.count("\n"), text.count("\r"))
            require_shape(name, lines - SAMPLE_ROWS, 1)
            if not block:
                return None
