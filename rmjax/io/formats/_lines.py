"""What the lines around a table look like: rules, units, comments, notes and counts of rows."""

import math
import re
from collections.abc import Sequence

from .._numbers import CURRENCY_CODES
from .._totals import starts_summary

# Excel's errors, such as #N/A and #DIV/0!, are cells.
COMMENT = re.compile(r"""[\s\ufeff]*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!)""")
_COUNT = r"(\d[\d,.]*) (rows?|records?|tuples?|zeilen?|lignes?|filas?|righe|linhas?|rijen)\b"
_SOME_SHOWN = re.compile(r"(?i)\d more rows|only showing|\d shown\)|(output|results?) truncated")
# What database clients print under a table, and what ends a page or a file.
CLOSING = re.compile(
    rf"(?i)[(\[]?{_COUNT}.*|\W*(eof|end|end.of.\w+|done|finished|(page|seite) \d+( \S+ \d+)?)\W*"
    r"|[\x04\x1a]+|\\\.|/|```|\w+(>|=#)( .*)?"
)
TOPIC = re.compile(
    r"(?i)(sources?|notes?|n\.?b\.?|remarks?|comments?|units?|generated|created|exported|printed"
    r"|prepared|(completion |run ?)?time|elapsed|date|name|length|dtype|seed|version|number of|rows"
    r"|records|trailer|confidential|quellen?|hinweis|anmerkung|stand|fuente|fonte|nota|bron)\b"
    r"[^:,;\d]{0,20}"
)
CAPTION = re.compile(rf"{TOPIC.pattern}:|(©|--|/\*|[;*]+) ?[^\W\d]")
_ROUGH_NUMBER = re.compile(rf"\W*(({CURRENCY_CODES}) \W*)?\d[\d\W]*([a-zA-Z][-+]?\d+)?")
_RULE = re.compile(r"[-=_~+:|,;\s\u2500-\u257f]*")
_STROKE = re.compile(r"[-=_~\u2500-\u257f]{3}|:-|-:|-\+-")
_UNIT = re.compile(
    rf"(?i)[\[(<{{][^\W\d][^\])>}}]*[\])>}}]|[\[(]\W+[\])]|(\W*(in|per|of|unit(s|less)?|[km]?({CURRENCY_CODES})"
    r"|teur|[$€£¥₹%‰]|euros?|dollars?|pounds?|ccy|currency|k|m|mm|mn|mio|mrd|bn|000s|(?<=\D)000"
    r"|(in |[x\xd7] ?)1[.,' ]?000|thousands?|millions?|billions?|percent|pct|bps?|p\.a|years?"
    r"|yrs?|y|months?|days?|s|sec"
    r"|u?int(eger|\d*)|(big|small)int|float\d*|[iuf](8|16|32|64)|double|decimal|numeric|varchar"
    r"|str(ing)?|bool(ean)?)(?![^\W\d]))+\W*"
)
_NO_UNIT = re.compile(r"(?i)[-#\u2013\u2014]*|id|no\.?|nr\.?|index|count|number|text|name|date")
# What a program leaves in the place of a result.
FAILURE = re.compile(
    r"(?i)\b(n/?a|nan|null|none|inf|missing|err(or)?|fail\w*|abort\w*|timeout|timed out|fault"
    r"|exception|traceback|killed|interrupted|out of memory|no space left)\b"
)


def filled(cells: Sequence[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip())]


def has_number(cells: Sequence[str]) -> bool:
    return any(_ROUGH_NUMBER.fullmatch(cell) for cell in cells)


def is_rule(cells: Sequence[str]) -> bool:
    text = " ".join(cells)
    return bool(_RULE.fullmatch(text) and _STROKE.search(text))


def is_units(cells: Sequence[str]) -> bool:
    """Whether the cells give the columns' units or types, such as `EUR m`, `[%]` or `int64`."""
    units = [cell for cell in filled(cells) if not _NO_UNIT.fullmatch(cell)]
    return bool(units) and all(
        len(cell) < 40 and _UNIT.fullmatch(cell) and not FAILURE.search(cell) for cell in units
    )


def is_remark(line: str) -> bool:
    """Whether a line has words, and none that tells of a failure."""
    return bool(re.search(r"[^\W\d]{3}", line)) and not FAILURE.search(line)


def rows_claimed(line: str) -> float:
    """How many rows a closing line says there are: 0 if it does not, and infinity for "more"."""
    if _SOME_SHOWN.search(line):
        return math.inf
    count = re.match(rf"(?i)\W*{_COUNT}", line)
    return int(re.sub(r"\D", "", count[1])) if count else 0


def may_be_footer(line: str) -> bool:
    """A first impression, which needs no separator. `_extent.py` decides."""
    text = line.strip(' \t\r\n,;|"')
    if COMMENT.match(text) or CLOSING.fullmatch(text) or CAPTION.match(text):
        return True
    words = text.split()
    is_prose = len(words) > 2 and not has_number([words[0], words[-1], *re.split("[,;|\t]", text)])
    return starts_summary(text) or is_prose or not re.search(r"\d", text)


def before_footer(lines: Sequence[str]) -> int:
    """How many of a file's first lines show its form: its first batch, without what is under it."""
    end, headings, in_data = len(lines), set[str](), False
    for place, line in enumerate(lines):
        text = line.strip().removeprefix("\ufeff")
        if has_number(re.split(r"[,;|\s]", text)):
            in_data = bool(headings)
        elif in_data and text in headings and not FAILURE.search(text):
            end = place
            break
        elif not COMMENT.match(text):
            headings.add(text)
            in_data = False
    last = next((k for k in reversed(range(end)) if not may_be_footer(lines[k])), 0)
    fields = filled(re.split("[,;|\t]", lines[last])) if last else []
    words = lines[last].split() if last and len(fields) == 1 else []
    return last + 1 if has_number(fields[1:] + words[1:] or fields) else len(lines)
