"""Numbers as people write them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_SPACE = r"[ \x{A0}\x{202F}\x{2009}'\x{2019}]"
CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|TWD|KRW|INR|IDR|MYR|THB|PHP|SEK|NOK|DKK|ISK"
    "|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY|ILS|AED|SAR|ZAR|BRL|MXN|CLP|COP|ARS"
)
_CURRENCY = r"(?:(?:US|AU|CA|NZ|HK|NT|MX|[ACRS])?\$|\p{Sc}|[円元원])"
_CURRENCY_NAME = rf"(?:{CURRENCY_CODES}|S?Fr\.|kr\.?|zł|Kč|Ft|lei|Rs\.?|Rp|RM?|TL)"
_DASH = r"[-\x{2013}\x{2014}\x{2212}]"
_EXPONENT = r"([eE][+-]?[0-9]+)?"
_EITHER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234 and 1.234
_EXPONENTS = (
    (r"([0-9.,])[dDqQ]([+-]?[0-9]+)$", r"\1e\2"),  # Fortran's double and quadruple precision
    (r"([.,][0-9]+)[dDeE] ([0-9]{2})$", r"\1e\2"),  # with a blank for the plus sign
    (r"([.,][0-9]{2,})([+-][1-3][0-9]{2})$", r"\1e\2"),  # and no room for the letter
    (r"([0-9.,])(?: ?[x*\x{D7}\x{B7}] ?10(?:\^|\*\*)|\*\^)([+-]?[0-9]+)$", r"\1e\2"),
)
_OTHER = {".": ",", ",": "."}


class Cleaned(NamedTuple):
    """Cells without currency signs, percent signs or unusual minus signs."""

    cells: pa.Array
    percent: np.ndarray

    def fits(self, decimal: str) -> np.ndarray:
        """Which cells are numbers, if this is the decimal mark."""
        mark, group = f"[{decimal}]", f"[{_OTHER[decimal]}]"
        grouped = f"[1-9][0-9]{{0,2}}(({group}[0-9]{{3}})+|({_SPACE}[0-9]{{3}})+)"
        lakhs = f"[1-9][0-9]?({group}[0-9]{{2}})+{group}[0-9]{{3}}"
        plain = f"([0-9]+{mark}?[0-9]*|{mark}[0-9]+){_EXPONENT}"
        return matches(self.cells, f"^[+-]?(({grouped}|{lakhs})({mark}[0-9]*)?|{plain})$")

    def evidence(self) -> str | None:
        """The decimal mark that most of the cells which fit only one need."""
        point, comma = self.fits("."), self.fits(",")
        points, commas = np.sum(point & ~comma), np.sum(comma & ~point)
        return None if points + commas == 0 else "." if points >= commas else ","

    def ambiguous(self) -> np.ndarray:
        return matches(self.cells, _EITHER)

    def values(self, decimal: str) -> np.ndarray:
        """NaN where a cell is no number."""
        cells = pc.if_else(self.fits(decimal), self.cells, None)
        cells = pc.replace_substring_regex(cells, f"{_SPACE}|[{_OTHER[decimal]}]|^[+]", "")
        values = _floats(pc.replace_substring(cells, ",", "."))
        return np.where(self.percent, values / 100, values)


def clean(cells: pa.Array) -> Cleaned:
    rules = (
        (r"[\x{2212}\x{2013}]", "-"),
        (r"[\x{200E}\x{200F}\x{61C}]", ""),  # marks of the direction of writing
        (r"([0-9][.,])(?:--?|\x{2014})( |$)", r"\100\2"),  # whole units, such as 40,-
        # A spreadsheet's accounting format shows zero as a dash beside the currency.
        (f"^({_CURRENCY}|{_CURRENCY_NAME}){_SPACE}*{_DASH}$", "0"),
        (f"^{_DASH}{_SPACE}*({_CURRENCY}|{_CURRENCY_NAME})$", "0"),
        (f"^([-+(]?){_SPACE}*{_CURRENCY}{_SPACE}*", r"\1"),
        (f"{_SPACE}*{_CURRENCY}([)]?)$", r"\1"),
        (f"^([-+(]?){_CURRENCY_NAME}(?:{_SPACE}+|(-?[0-9']+[.,]))", r"\1\2"),
        (f"{_SPACE}+{_CURRENCY_NAME}([)]?)$", r"\1"),
        (f"^([-+(]){_SPACE}+", r"\1"),
        (r"^[(]([0-9.,].*?) *[)]$|^([0-9.,].*)-$", r"-\1\2"),
        *_EXPONENTS,
    )
    if matches(cells, r"[^0-9.,eE+-]|-$|[0-9][+-]").any():
        wide = matches(cells, r"[\x{FF01}-\x{FF5E}]")  # full-width digits and signs
        cells = pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)
        for pattern, replacement in rules:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    percent = matches(cells, "%$")
    if percent.any():
        cells = pc.replace_substring_regex(cells, f"{_SPACE}?%$", "")
    return Cleaned(cells, percent)


def other_currencies(cells: pa.Array) -> np.ndarray:
    """Which cells are in another currency than the first, or have a code that others lack."""
    others = np.zeros(len(cells), bool)
    if not matches(cells, r"[^0-9.,eE+%() -]").any():
        return others
    for pattern in (_CURRENCY, _CURRENCY_NAME):
        names = pc.struct_field(pc.extract_regex(cells, f"(?P<name>{pattern})"), "name")
        if pattern == _CURRENCY_NAME and names.null_count > cells.null_count:
            others |= np.asarray(names.is_valid())
        elif names.null_count < len(names):
            others |= np.asarray(pc.not_equal(names, names.drop_null()[0]).fill_null(False))
    return others


def accounting_zeros(cells: pa.Array) -> np.ndarray:
    """Which cells are a dash alone, in a column whose other cells show an accounting format."""
    dashes = matches(cells, f"^{_DASH}$")
    if not dashes.any():
        return dashes
    money = f"{_CURRENCY}|{_CURRENCY_NAME}"
    zeros_differ = matches(cells, f"^[^1-9]*0[^1-9]*$|^[^0-9]*({money})[^0-9]*$").any()
    signs = f"^[(].*[0-9].*[)]$|{money}|[0-9]([.,]|{_SPACE})[0-9]{{3}}[.,][0-9]{{2}}$"
    return dashes & (matches(cells, signs).any() and not zeros_differ)


def with_padded_zeros(cells: pa.Array) -> pa.Array:
    """Untrimmed cells, with 0 for a dash that is padded as an accounting format pads it.

    Blanks stand for the dash's two decimals, and in every cell for a closing parenthesis.
    """
    if not pc.any(pc.ends_with(cells, "-   ")).as_py():
        return cells
    numbers = cells.filter(matches(cells, "[0-9]"))
    is_accounting = len(numbers) and matches(numbers, "[.,][0-9]{2}[ )-]$").all()
    return pc.if_else(matches(cells, "^ *-   $"), "0", cells) if is_accounting else cells


def plain_values(cells: pa.Array) -> np.ndarray | None:
    """The usual case, quickly: every cell is a number as a program writes it."""
    try:
        return _floats(cells)
    except pa.ArrowInvalid:
        return None


def truth_values(cells: pa.Array) -> pa.Array | None:
    """A column of nothing but true and false, in any letter case, as booleans."""
    filled = cells.drop_null()
    if len(filled) and all(
        matches(part, "(?i)^(true|false)$").all() for part in (filled[:1], filled)
    ):
        return pc.equal(pc.ascii_lower(cells), "true")
    return None


def are_numbers(cells: list[str]) -> np.ndarray:
    cleaned = clean(pa.array(cells, pa.string()))
    return cleaned.fits(".") | cleaned.fits(",")


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def _floats(cells: pa.Array) -> np.ndarray:
    return np.asarray(cells.cast(pa.float64()), float)
