"""Delimited text, which charset-normalizer decodes and Arrow splits."""

import csv
import itertools
import math
import re
import statistics
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._internal._faults import TableError
from .._internal._warnings import warn
from ._formats import Grid, require_size
from ._layout import COMMENT, HEAD_ROWS, Body, Header, Hints, Row, filled, find_header, has_number
from ._names import counts_rows, squeezed
from ._numbers import Cells, has_only, is_number, mask, matches, trimmed

# In order of preference. UTF-16 and UTF-32 need their byte-order mark. Other code pages are left
# to the user, since a table has too few words for the library to tell them apart.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]
_NO_SEPARATOR = "\x1f"  # of a single column
_SEPARATORS = ("\t", ";", "|", ",", " ", _NO_SEPARATOR)
_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_BYTES = 2**20
_SAMPLE_LINES = 100
_LONGEST_ROW = 2**22  # bytes
_SURELY_COUNTED = 10  # rows, from which on 1,5 and 2,25 and so on need not have decimal commas


def read_text(
    name: str, content: bytes, encoding: str | None, delimiter: str | None, hints: Hints
) -> Grid:
    delimiter = _SPELLED_OUT.get(delimiter or "", delimiter)
    if delimiter is not None and not re.fullmatch(r'(?!["\r\n])[\1-\177]', delimiter):
        raise ValueError(f"delimiter must be one ASCII character, tab or space; got {delimiter!r}.")
    if encoding is not None or not content.isascii():
        content = _as_utf8(name, content, encoding)
    if b"\0" in content:
        raise TableError(
            f"{name} has a NUL character, which text does not. It is no table, or it is UTF-16"
            " without a byte-order mark, which needs --encoding utf-16-le (in Python, encoding=)."
        )
    content = content.rstrip(b"\x1a")  # with which DOS closes a file
    if declared := re.match(rb'(?i)"?sep=(.)"?[ ,;]*(?=[\r\n])', content):  # Excel's hint
        content, delimiter = content[declared.end() :], delimiter or declared[1].decode()
    if "│".encode() in content[:_SAMPLE_BYTES]:  # as a database client draws a table
        content = re.sub("│|┆".encode(), b"|", content)
    separator = delimiter or _find_separator(name, content)
    if separator == " " and re.search(rb"(?m)\t|  |^ | \r?$", content[:_SAMPLE_BYTES]):
        content = _with_single_spaces(content)

    lines = _first_lines(content, HEAD_ROWS + (hints.header or 0))
    head = [row for row in _split(name, lines, separator) if any(row.cells)]
    if hints.header is None and 1 not in hints.skip and _has_quoted_names(content, head):
        found = Header(head[0].cells, 1, head[1:])
    else:
        width = statistics.mode(len(row.cells) for row in head[len(head) // 2 :]) if head else 0
        head = [_comment_as_names(row, width, separator) for row in head]
        found = find_header(name, "line", head, hints)
        found = found._replace(names=_without_comment_mark(found.names))
    first = found.below[0].line
    # After a comma, a further cell is more likely the rest of a number than a row's name.
    is_quoted = lines[first - 1].startswith(b'"')  # as R writes the names of rows
    names = _fitted_names(name, found, separator != "," or bool(delimiter) or is_quoted, is_quoted)
    body = _read_body(name, content, lines[: first - 1], separator, len(names))
    return Grid(found._replace(names=names), body, {";": ",", "\t": None}.get(separator, "."))


def _as_utf8(name: str, content: bytes, encoding: str | None) -> bytes:
    advice = "Name it with --encoding (in Python, encoding=), such as cp1250, cp1251 or shift_jis."
    if encoding is None:
        import charset_normalizer

        found = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
        possible = [own for match in found for own in match.could_be_from_charset]
        encoding = min(possible, key=_ENCODINGS.index, default="utf-8")
        if encoding == "cp1252":
            word = next(re.finditer(rb"\w*[\x80-\xff]+\w*", content))[0].decode(encoding)
            message = f"{name} is not UTF-8, and was read as Windows-1252, which gives {word!r}"
            warn(f"{message}. Is that the wrong encoding? {advice}")
    try:  # files that were joined have a byte-order mark each
        return content.decode(encoding).replace("\ufeff", "").encode()
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        line = 1 + content.count(b"\n", 0, getattr(error, "start", 0))
        message = f"the text is not in the encoding {encoding}"
        raise TableError(f"{name}, line {line}: {message}. {advice}") from None


def _first_lines(content: bytes, count: int) -> list[bytes]:
    lines = content[:_LONGEST_ROW].splitlines(keepends=True)
    return lines[: min(count, len(lines) - (len(content) > _LONGEST_ROW))]


def _find_separator(name: str, content: bytes) -> str:
    """The first one that sets a number apart in over half as many lines as the best one does."""
    lines = content[-_SAMPLE_BYTES:].splitlines()[len(content) > _SAMPLE_BYTES :]
    lines = [line.strip(b" ") for line in lines if line.strip(b" \t,;|")]
    lines = ([line for line in lines if not line.startswith(b"# ")] or lines)[-_SAMPLE_LINES:]
    sample = [line[: csv.field_size_limit()].decode(errors="ignore") for line in lines]
    counts = {_NO_SEPARATOR: sum(map(is_number, sample))}
    for separator in _SEPARATORS[:-1]:
        rows = (_cells(line, separator) for line in sample)
        counts[separator] = sum(len(cells) > 1 and has_number(cells) for cells in rows)
    if not any(counts.values()):
        return next((x for x in "\t;|," if x in "".join(sample[-1:])), _NO_SEPARATOR)
    best = next(x for x in _SEPARATORS if 2 * counts[x] > max(counts.values()))
    if best in ", " and 2 * counts[_NO_SEPARATOR] > counts[best]:
        are_all_numbers = counts[_NO_SEPARATOR] >= counts[best]
        return _NO_SEPARATOR if _is_one_column(name, content, best, are_all_numbers) else best
    return best


def _is_one_column(name: str, content: bytes, separator: str, are_all_numbers: bool) -> bool:
    """Whether lines such as 1,5 or 1 234 are single numbers. The header tells, if there is one."""
    texts = [line.decode().strip() for line in _first_lines(content, HEAD_ROWS)]
    above = itertools.takewhile(lambda text: not has_number(text.split(separator)), texts)
    titles = [text for text in above if re.search(r"\w", text)]
    title = ([x for x in titles if not COMMENT.match(x)] or titles or [""])[-1].lstrip("# ")
    rows = [text.split(separator) for text in texts if is_number(text)]
    unsplit = sum(len(cells) == 1 for cells in rows)
    if title and separator not in title:  # but the first cells may be R's names of the rows
        is_counted = [cells[0] for cells in rows] == [str(k + 1) for k in range(len(rows))]
        is_one, is_unclear = True, is_counted and (separator == " " or len(rows) >= _SURELY_COUNTED)
    elif separator == " " or re.fullmatch('[^"]*, [^"]*', title):  # such as Net loss, or Loss, EUR
        is_one = are_all_numbers and unsplit > bool(title)
        is_unclear = are_all_numbers and not is_one
    else:
        is_one, is_unclear = are_all_numbers and not title and unsplit > 0, False
    for example in (separator.join(cells) for cells in rows if is_unclear and cells[1:]):
        advice = f"Give --delimiter '{separator}' for several, or --delimiter ';' for one"
        doubt = f"{example!r} may be one number or several cells"
        raise TableError(f"{name}: {doubt}. {advice} (in Python, delimiter=).")
    return is_one


def _with_single_spaces(content: bytes) -> bytes:
    """Columns that were aligned for the eye, with one space between cells and none around them."""
    content = content.replace(b"\t", b" ")
    while b"  " in content:
        content = content.replace(b"  ", b" ")
    for end in (b"\n", b"\r"):
        content = content.replace(end + b" ", end).replace(b" " + end, end)
    return content.strip(b" ")


def _cells(line: str, separator: str) -> list[str]:
    return [x.strip() for x in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _split(name: str, lines: list[bytes], separator: str, strict: bool = False) -> Iterator[Row]:
    """A few lines as rows of trimmed cells, which may differ in number."""
    text = map(bytes.decode, lines)
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        message = f"a quotation mark is out of place, or a cell is too long ({error})"
        raise TableError(f"{name}, line {line}: {message}.") from None


def _has_quoted_names(content: bytes, head: list[Row]) -> bool:
    """Whether the first line is all in quotation marks, above as many cells with a bare number."""
    quoted = rb'"([^"]|"")*"'
    pattern = rb'(%b[,\t]?)+\r?\n((%b|[^",\t\n]*)[,\t])*[-+]?[\d.]' % (quoted, quoted)
    if len(head) < 2 or len(head[0].cells) != len(head[1].cells) or not re.match(pattern, content):
        return False
    return not has_number(cell for cell in head[0].cells if "," in cell)  # such as "1,234.5"


def _comment_as_names(row: Row, width: int, separator: str) -> Row:
    """A comment with a word for each column, as `numpy.savetxt` writes a header, in cells."""
    if not COMMENT.match(row.cells[0]) or (len(row.cells) == width and separator != " "):
        return row
    words = re.split(r"[,;|\s]+", " ".join(row.cells).lstrip("#%!/ "))
    is_names = len(words) == width and not words[0].endswith(":")
    return Row(row.line, [f"# {words[0]}", *words[1:]]) if is_names else row


def _without_comment_mark(names: list[str]) -> list[str]:
    """The names `# of lives` and `% share` keep theirs, unless there is a column `d_share`."""
    first = "".join(names[:1])
    is_mark = re.match(r"(#+|//) +(?!of )", first) or f"d{squeezed(first)}" in map(squeezed, names)
    return [first.lstrip("#%!/ "), *names[1:]] if is_mark else names


def _fitted_names(name: str, header: Header, may_name_rows: bool, is_quoted: bool) -> list[str]:
    """One name for each cell of a row. Trailing separators and R's row names have an empty one."""
    rows = [cells for _, cells in header.below if not COMMENT.match(cells[0]) and has_number(cells)]
    width = statistics.mode(map(len, rows or [header.below[0].cells]))
    rows = [cells for cells in rows if len(cells) == width]
    names = [re.sub(r"^'(?='*[-=+@])", "", text) for text in header.names] or [""] * width
    if not any(names[width:]) and not any(any(cells[len(names) :]) for cells in rows):
        return (names + [""] * width)[:width]
    labels = [cells[0] for cells in rows]
    if width != len(names) + 1 or not may_name_rows or len(set(filled(labels))) < len(labels):
        return names
    is_counted = all(map(str.isdecimal, labels)) and counts_rows(np.array(labels, float))
    if not is_counted and not is_quoted:
        raise TableError(
            f"{name}, line {header.below[0].line}: the rows have one cell more than the header. Add"
            f" the name that is missing, or give --header 0 --skip 1-{header.line} to read the"
            " columns as x1, x2 and so on (in Python, header= and skip=)."
        )
    return ["", *names]


def _read_body(name: str, content: bytes, above: list[bytes], separator: str, width: int) -> Body:
    """The rows below these first lines."""
    start = sum(map(len, above))
    breaks = content.count(b"\n" if b"\n" in content else b"\r", start)
    require_size(name, rows=breaks, columns=width)
    titles, others = list(map(str, range(width))), dict[int, list[str]]()

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others[row.number - 1] = _cells(row.text, separator)
        return "skip"

    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[start:]),
        pyarrow.csv.ReadOptions(column_names=titles, use_threads=False, block_size=_LONGEST_ROW),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(titles, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    lines = len(above) + 1 + np.arange(len(table) + len(others))
    if len(lines) < breaks + (content[-1:] not in b"\r\n"):
        # Some cell has a line break. Arrow would let a stray quotation mark swallow whole rows.
        below = content[start:].splitlines(keepends=True)
        rows = _split(name, [b"\n"] * len(above) + below, separator, strict=True)
        lines[:] = [row.line for row in rows][len(above) :]
    return _as_body(table.columns, lines, others)._replace(text=content)


def _as_body(columns: list[Cells], lines: np.ndarray, others: dict[int, list[str]]) -> Body:
    """Put back the rows of another length, and drop the empty rows.

    A row that is longer only by trailing separators fits after all.
    """
    width = len(columns)
    misfits = {k: x for k, x in others.items() if any(x) and (len(x) < width or any(x[width:]))}
    if others:
        rows = [([] if k in misfits else x) + [""] * width for k, x in others.items()]
        order = np.argsort(np.append(np.delete(np.arange(len(lines)), list(others)), list(others)))
        for k, column in enumerate(columns):
            further = pa.array([cells[k] or None for cells in rows], pa.string())
            columns[k] = pa.chunked_array([*column.chunks, further]).take(order)
    columns = list(map(_tidy, columns))
    if all(column.null_count for column in columns):
        kept = np.any([mask(column.is_valid()) for column in columns], axis=0)
        kept[list(misfits)] = True
        places = np.cumsum(kept) - 1
        misfits = {int(places[k]): x for k, x in misfits.items()}
        columns, lines = [column.filter(kept) for column in columns], lines[kept]
    return Body(columns, lines, misfits)


def _tidy(cells: Cells) -> Cells:
    """Trimmed text or null, without the marks that keep a spreadsheet from changing it."""
    if has_only(cells, "(", "~"):  # no spaces, and no quotation marks of either kind
        return cells
    if matches(cells, """^ *(['=]|"[^"]*" *$)""").any():
        guarded = r"""^ *'('*[-=+@])|^ *="([0-9]*)" *$|^ +"([^"]*)" *$"""
        cells = pc.replace_substring_regex(cells, guarded, r"\1\2\3")
    return trimmed(cells)
