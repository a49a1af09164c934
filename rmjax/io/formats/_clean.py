"""The rows of a clean text file, read by Arrow, which is many times faster than `csv`.

A file is clean if every row is one line of the table's width, and quotation marks only enclose
whole cells. Arrow is told nothing of quoting or types, so it can only split lines. For any other
file the answer is None, and the careful reader takes over.
"""

import codecs
import csv
import itertools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._limits import require_shape
from .._numbers import matches
from ._extent import Body
from ._layout import is_plain, tidy

_BLOCK = 2**22
_ENCODINGS = {"utf-8": "utf-8", "utf-8-sig": "utf-8", "cp1252": "cp1252"}


def read_clean(
    name: str, path: Path, encoding: str, separator: str, first_line: int, width: int
) -> Body | None:
    encoding = _ENCODINGS.get(codecs.lookup(encoding).name, "")
    if not encoding or not separator.isascii():
        return None
    try:
        raw = _split(name, path, encoding, separator, first_line, width)
    except pa.ArrowInvalid:
        return None
    if raw is None:
        return None
    columns, blank = [], np.ones(len(raw[0]), bool)
    while raw:
        cells = _unquoted(raw.pop(0))
        if cells is None:
            return None
        if blank.any():
            blank &= np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), "").fill_null(True))
        columns.append(tidy(cells))
    lines = first_line + np.flatnonzero(~blank)
    if blank.any():
        columns = [cells.filter(~blank) for cells in columns]
    if separator == " " and any(cells.null_count for cells in columns):
        return None  # several spaces are one separator
    return Body(columns, lines)


def _split(
    name: str, path: Path, encoding: str, separator: str, first_line: int, width: int
) -> list[pa.ChunkedArray] | None:
    with path.open(encoding=encoding, newline="") as text:
        above = sum(len(line.encode(encoding)) for line in itertools.islice(text, first_line - 1))
        if above and text.read(1) == "\ufeff":  # Arrow would drop it
            return None
    names, batches, rows = [str(k) for k in range(width)], [], 0
    with pa.OSFile(str(path)) as file:
        file.seek(above)
        reader = pyarrow.csv.open_csv(
            file,
            pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK, encoding=encoding),
            pyarrow.csv.ParseOptions(
                delimiter=separator, quote_char=False, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,  # the whole file has been decoded once
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        for batch in reader:
            rows += len(batch)
            require_shape(name, rows, width)
            batches.append(batch)
    return pa.Table.from_batches(batches, reader.schema).columns


def _unquoted(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    if (pc.max(pc.binary_length(cells)).as_py() or 0) > csv.field_size_limit():
        return None
    if is_plain(cells) or not pc.any(pc.match_substring(cells, '"')).as_py():
        return cells
    if not matches(cells.drop_null(), '^("[^"]*"|[^"]*)$').all():
        return None
    return pc.ascii_trim(cells, '"')
