"""Writing CSV and TSV that `read` takes back as they were. Arrow builds the lines, on all cores."""

import collections
import functools
import re
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ._frames import NUMBERS_AS_TEXT, titles_of
from ._names import is_label
from ._numbers import Cleaned, are_numbers, matches, plain_values
from ._reading import as_column
from ._table import EVIDENCE_ROWS, is_numeric
from .formats._lines import COMMENT, is_rule

_BATCH_CELLS = 2**18
_MOST_THREADS = 8
_FORMULA = r"^('*[-=+@\t\r])"
_NUMBER = r"^[+-]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?%?$"


def write_delimited(file: TextIO, table: pa.Table, separator: str = ",") -> None:
    """Lines end as in RFC 4180. `file` must be UTF-8, and leave their endings alone."""
    first = [_as_text(cells) for cells in table.slice(0, EVIDENCE_ROWS).columns]
    numeric = [is_numeric(x.type) or x.metadata == NUMBERS_AS_TEXT for x in table.schema]
    texts = [cells for cells, is_number in zip(first, numeric, strict=True) if not is_number]
    file.write(_header(titles_of(table), texts, separator))
    file.flush()
    shows_point = any(
        is_number and not is_label(name) and Cleaned(cells, np.empty(0)).evidence()
        for name, cells, is_number in zip(table.column_names, first, numeric, strict=True)
    )
    is_unclear = separator == "\t" and not shows_point
    lines = functools.partial(_lines, numeric, separator, is_unclear)

    def put(done: Future[memoryview]) -> None:
        if hasattr(file, "buffer"):
            file.buffer.write(done.result())
        else:
            file.write(str(done.result(), "utf-8"))

    threads, waiting = min(pa.cpu_count(), _MOST_THREADS), collections.deque[Future[memoryview]]()
    with ThreadPoolExecutor(threads) as pool:
        for batch in filter(len, table.to_batches(max(_BATCH_CELLS // len(numeric), 1_024))):
            waiting.append(pool.submit(lines, batch))
            if len(waiting) > threads:
                put(waiting.popleft())
        while waiting:
            put(waiting.popleft())


def _header(names: list[str], texts: list[pa.Array], separator: str) -> str:
    """The names. Quotation marks around them all show a header that could be mistaken."""
    is_doubtful = (
        bool(COMMENT.match(names[0]) and not is_label(names[0]))
        or are_numbers(names).any()
        or is_rule(names)
        or bool(re.search("[,;|\t]" if len(names) > 1 else r"[,;|\s]", "".join(names)))
        or any(matches(cells, "[;|\t]|^(#|%|!|//)").any() for cells in texts)
    )
    cells = _quoted(_guarded(pa.array(names)), "" if is_doubtful else _special(separator))
    return separator.join(cells.to_pylist()) + "\r\n"


def _lines(numeric: list[bool], separator: str, is_unclear: bool, batch: Any) -> memoryview:
    columns = []
    for cells, is_number in zip(map(_as_text, batch.columns), numeric, strict=True):
        if is_number and is_unclear:  # 1.125 could be taken for thousands, and 1.1250 cannot
            cells = pc.replace_substring_regex(cells, r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$", r"\00")
        elif not is_number and (plain_values(cells[:1]) is None or plain_values(cells) is None):
            cells = _quoted(_guarded(cells), _special(separator))
        columns.append(cells.fill_null('""' if len(numeric) == 1 else ""))
    columns[-1] = pc.binary_join_element_wise(columns[-1], "", "\r\n")
    lines = pc.binary_join_element_wise(*columns, separator)
    _, offsets, text = lines.buffers()
    return memoryview(text)[: np.frombuffer(offsets, np.int32)[len(lines)]]


def _as_text(cells: Any) -> Any:
    return cells if pa.types.is_string(cells.type) else as_column(cells).cast(pa.string())


def _guarded(cells: pa.Array) -> pa.Array:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    if not (suspect := matches(cells, _FORMULA)).any():
        return cells
    marked = pc.binary_join_element_wise("'", cells, "")
    return pc.if_else(suspect & ~matches(cells, _NUMBER), marked, cells)


def _special(separator: str) -> str:
    return f'["\r\n{separator}]'


def _quoted(cells: pa.Array, pattern: str) -> pa.Array:
    if not (needed := matches(cells, pattern)).any():
        return cells
    enclosed = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(needed, enclosed, cells)
