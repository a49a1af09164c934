"""What a cell's number is, however a person or a program has written it.

Columns are read by Arrow's kernels. Arrow imports pandas, wherever that is installed, as soon as
it converts a Python value or makes a NumPy array, and that takes longer than reading a million
rows. So plain numbers pass between Arrow and NumPy as buffers, by the last functions here.
"""

import re
import unicodedata
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

Cells: TypeAlias = pa.ChunkedArray

CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|TWD|KRW|INR|IDR|MYR|THB|PHP|SEK|NOK|DKK|ISK"
    "|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY|ILS|AED|SAR|ZAR|BRL|MXN|CLP|COP|ARS"
)
_SIGN = r"(?:(?:US|AU|CA|NZ|HK|NT|MX|[ACRS])?\$|[¢£¥฿₠-₿円元원￥￦])"
_CODE = rf"(?:{CURRENCY_CODES}|S?Fr\.|kr\.?|zł|Kč|Ft|lei|Rs\.?|Rp|RM?|TL)"
_SPACE = "[ \xa0\u202f\u2009'\u2019]"  # or an apostrophe, as between Swiss thousands
_DASH = "[-\u2013\u2014\u2212]"
_DIRECTION = "[\u200e\u200f\u061c]"  # invisible marks of the direction of writing
_OTHER_MARK = {".": ",", ",": "."}
# Each pattern with its replacement, in order. They leave digits, their marks and a leading sign.
_RESPELLINGS = (
    (_DIRECTION, ""),
    (_DASH, "-"),
    (r"([0-9][.,])--?( |$)", r"\100\2"),  # whole units, such as 40,-
    (f"^({_SIGN}|{_CODE}){_SPACE}*-$|^-{_SPACE}*({_SIGN}|{_CODE})$", "0"),  # an accountant's zero
    (f"^([-+(]?){_SPACE}*{_SIGN}{_SPACE}*", r"\1"),
    (f"^([-+(]?){_CODE}(?:{_SPACE}+|(-?[0-9']+[.,]))", r"\1\2"),  # but R1 is an id
    (f"(?:{_SPACE}*{_SIGN}|{_SPACE}+{_CODE})([)]?)$", r"\1"),
    (f"^([-+(]){_SPACE}+", r"\1"),
    (r"^[(]([0-9.,].*?) *[)]$|^([0-9.,].*)-$", r"-\1\2"),  # (40) and 40-
    (r"([0-9.,])[dDqQ]([+-]?[0-9]+)$", r"\1e\2"),  # Fortran's exponents
)


def _digits(decimal: str) -> str:
    """The pattern of a number without its sign, given its decimal mark."""
    mark, group = f"[{decimal}]", f"[{_OTHER_MARK[decimal]}]"
    thousands = f"[1-9][0-9]{{0,2}}(({group}[0-9]{{3}})+|({_SPACE}[0-9]{{3}})+)"
    lakhs = f"[1-9][0-9]?({group}[0-9]{{2}})+{group}[0-9]{{3}}"
    plain = f"([0-9]+({mark}[0-9]*)?|{mark}[0-9]+)([eEdDqQ][+-]?[0-9]+)?"
    return f"({plain}|({thousands}|{lakhs})({mark}[0-9]*)?)"


_AFFIX = f"([ +%()]|{_DASH}|{_DIRECTION}|{_SIGN}|{_CODE}(?![0-9]+$))"
_ANY_NUMBER = re.compile(
    f"{_AFFIX}{{0,20}}({_digits('.')}|{_digits(',')}){_AFFIX}{{0,9}}"
    f"|({_SIGN}|{_CODE}) *{_DASH}|{_DASH} *({_SIGN}|{_CODE})"
)


def is_number(cell: str) -> bool:
    """Whether one cell looks like a number, with either decimal mark."""
    text = unicodedata.normalize("NFKC", cell).strip()
    return bool(_ANY_NUMBER.fullmatch(text)) and ("(" in text) == (")" in text)


class Numerals(NamedTuple):
    """A column without currencies and percent signs, whose decimal mark is still to be chosen."""

    cells: Cells
    is_percentage: Bool[np.ndarray, " rows"]

    def fits(self, decimal: str) -> Bool[np.ndarray, " rows"]:
        return matches(self.cells, f"^[+-]?{_digits(decimal)}$")

    def shown_mark(self) -> str | None:
        """The decimal mark of most of the cells that fit only one of the two."""
        point, comma = self.fits("."), self.fits(",")
        points, commas = np.sum(point & ~comma), np.sum(comma & ~point)
        return None if points + commas == 0 else "." if points >= commas else ","

    def values(self, decimal: str) -> Float[np.ndarray, " rows"]:
        """NaN where a cell is no number."""
        cells = pc.if_else(self.fits(decimal), self.cells, None)
        cells = pc.replace_substring_regex(cells, f"{_SPACE}|[{_OTHER_MARK[decimal]}]", "")
        values = floats(pc.replace_substring(cells, ",", "."))
        return np.where(self.is_percentage, values / 100, values)


def numerals(cells: Cells) -> Numerals:
    if not matches(cells, r"[^0-9.,eE+-]|-$").any():
        return Numerals(cells, np.zeros(len(cells), bool))
    is_full_width = matches(cells, "[\uff01-\uff5e]")
    if is_full_width.any():
        cells = pc.if_else(is_full_width, pc.utf8_normalize(cells, "NFKC"), cells)
    for pattern, replacement in _RESPELLINGS:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return Numerals(pc.replace_substring_regex(cells, f"{_SPACE}?%$", ""), matches(cells, "%$"))


def are_ambiguous(cells: Cells) -> Bool[np.ndarray, " rows"]:
    """Which cells are like 1,234 and 1.234, whose value depends on the decimal mark."""
    return matches(cells, r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$")


def other_currencies(cells: Cells) -> Bool[np.ndarray, " rows"]:
    """Which cells are in another currency than the first, or have a code that others lack."""
    others = np.zeros(len(cells), bool)
    if not matches(cells, r"[^0-9.,eE+%() -]").any():
        return others
    for pattern in (_SIGN, _CODE):
        names = pc.struct_field(pc.extract_regex(cells, f"(?P<name>{pattern})"), "name")
        if pattern == _CODE and names.null_count > cells.null_count:
            others |= mask(names.is_valid())
        elif names.null_count < len(names):
            others |= mask(pc.not_equal(names, names.drop_null()[0]))
    return others


def lone_dashes(cells: Cells) -> Bool[np.ndarray, " rows"]:
    return matches(cells, f"^{_DASH}$")


def plain_values(cells: Cells) -> Float[np.ndarray, " rows"] | None:
    """The values, if every cell is a number as a program writes it. This is the usual case."""
    try:
        floats(cells[:1])  # Arrow would try every cell of a column of text
        return floats(cells)
    except pa.ArrowInvalid:
        return None


def truth_values(cells: Cells) -> Cells | None:
    """A column of nothing but true and false, in any letter case, as booleans."""
    filled = cells.drop_null()
    if len(filled) and all(matches(x, "(?i)^(true|false)$").all() for x in (filled[:1], filled)):
        return pc.starts_with(cells, "t", ignore_case=True)
    return None


def is_numeric(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)


def as_cells(cells: Cells) -> Cells:
    """A column of any type as numbers, or else as trimmed text with nulls for its empty cells."""
    if is_numeric(cells.type):
        return cells
    try:  # Arrow's text for a duration would be a bare count
        text = None if pa.types.is_duration(cells.type) else cells.cast(pa.string())
    except pa.ArrowException:  # lists, or categories of a kind that Arrow cannot cast
        text = None
    if text is None:
        text = pa.chunked_array([[x if x is None else str(x) for x in for_python(cells)]], "string")
    if pa.types.is_timestamp(cells.type):
        text = pc.replace_substring_regex(text, r"\.0+(Z|[+-][0-9]+|)$", r"\1")
        if matches(text.drop_null(), " 00:00:00$").all():
            text = pc.replace_substring(text, " 00:00:00", "")
    return trimmed(text)


def for_python(cells: Cells) -> list[object]:
    """Python's times and durations have no nanoseconds."""
    for unit in (pa.timestamp, pa.duration):
        cells = cells.cast(unit("us"), safe=False) if cells.type == unit("ns") else cells
    return list(cells.to_pylist())


def trimmed(text: Cells) -> Cells:
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.binary_length(text).cast(pa.bool_()), text, pa.nulls(len(text), "string"))


def whole_if_possible(values: Float[np.ndarray, " rows"]) -> Cells:
    """Integers if all are whole, so that an id is not written as 1e+12. NaN is an empty cell."""
    is_whole = (values % 1 == 0) & (np.abs(values) < 2**53) | np.isnan(values)
    return from_numpy(values).cast(pa.int64() if is_whole.all() else pa.float64())


def has_only(cells: Cells, lowest: str, highest: str) -> bool:
    """Whether all the text is in this range of ASCII. It is far quicker than a pattern."""
    stores = (np.frombuffer(x, np.uint8) for chunk in cells.chunks if (x := chunk.buffers()[2]))
    return all(ord(lowest) <= store.min() and store.max() <= ord(highest) for store in stores)


def matches(cells: Cells, pattern: str) -> Bool[np.ndarray, " rows"]:
    return mask(pc.match_substring_regex(cells, pattern))


def mask(flags: Cells) -> Bool[np.ndarray, " rows"]:
    """Booleans for NumPy. An empty cell is false."""
    return _to_numpy(pc.and_kleene(flags, flags.is_valid()).cast(pa.uint8())).astype(bool)


def floats(cells: Cells) -> Float[np.ndarray, " rows"]:
    """Values for NumPy. An empty cell is NaN."""
    return _to_numpy(cells.cast(pa.float64(), safe=False))


def from_numpy(values: np.ndarray) -> Cells:
    """NaN is an empty cell."""
    if values.dtype not in (np.float32, np.float64) or np.isnan(values).any():
        return pa.chunked_array([pa.array(values, from_pandas=True)])
    kind, store = pa.from_numpy_dtype(values.dtype), pa.py_buffer(np.ascontiguousarray(values))
    return pa.chunked_array([pa.Array.from_buffers(kind, len(values), [None, store])])


def _to_numpy(cells: Cells) -> np.ndarray:
    if cells.null_count or not len(cells):
        return np.asarray(cells)
    return np.concatenate([np.from_dlpack(chunk) for chunk in cells.chunks if len(chunk)])
