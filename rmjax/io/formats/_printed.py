"""Tables that were printed for the eye: by a database client, in Markdown, or in a report."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence

from ._headers import SAMPLE_ROWS
from ._lines import CLOSING, filled, has_number, is_rule, may_be_footer
from ._separators import SINGLE

_BAR = re.compile(r"(?<!\\)[|│┃║┆┊]")
_NAMES_IN_FRAME = re.compile(r"\s*┌.*\w.*┐\s*")  # as ClickHouse prints them
_BOLD = re.compile(r"^\*\*([^*]+)\*\*$")


def find_printed(lines: Sequence[str]) -> Callable[[str], str] | None:
    """What puts `SINGLE` between a line's cells, if bars or the gaps in a rule show the columns."""
    for place in range(1, len(lines) - 1):
        above, line, below = lines[place - 1 : place + 2]
        if _NAMES_IN_FRAME.fullmatch(above) and _is_framed(line):
            return functools.partial(_between_bars, True)
        if is_rule([above]):
            continue
        if is_rule([line]) or re.fullmatch(r"\s*\|(-+\|)+\s*", line):
            if _BAR.search(above) and _BAR.search(below):
                return functools.partial(_between_bars, _is_framed(above))
            gaps = [gap.span() for gap in re.finditer(r"(?<=[-=─]) +(?=[-=─])", line)]
            titles = {re.sub(r"\W|\d", "", text) for text in lines[: place - 1]} - {""}
            rows = [
                text
                for text in lines[place + 2 : place + SAMPLE_ROWS]
                if not may_be_footer(text) and re.sub(r"\W|\d", "", text) not in titles
            ]
            cut = (filled(_at_gaps(gaps, text).split(SINGLE)) for text in (above, below, *rows))
            if gaps and all(len(cells) > 1 for cells in cut):
                return functools.partial(_at_gaps, gaps)
        elif all(map(_is_framed, (above, line, below))) and has_number(_BAR.split(line)):
            return functools.partial(_between_bars, True)
    return None


def _is_framed(line: str) -> bool:
    text = line.strip()
    return len(text) > 1 and bool(_BAR.match(text) and _BAR.match(text[-1]))


def _between_bars(framed: bool, line: str) -> str:
    if re.fullmatch(r"\s*\|(-+\|)+\s*", line):
        return "---\n"
    if _NAMES_IN_FRAME.fullmatch(line):
        line = re.sub("[┌┬┐]", "│", line.replace("─", " "))
    cells = _BAR.split(line.strip())
    if framed and len(cells) > 1:  # a line that is cut short lacks its last bar
        cells = cells[not cells[0] : -1 if not cells[-1] else None]
    plain = (_BOLD.sub(r"\1", cell.strip()).replace("\\|", "|") for cell in cells)
    return SINGLE.join(plain) + "\n"


def _at_gaps(gaps: Sequence[tuple[int, int]], line: str) -> str:
    """A line cut where the rule has gaps. One that runs through a gap, or closes, stays whole."""
    text, cuts = line.expandtabs().rstrip(), [0]
    for start, end in gaps:
        cuts.append(text.ljust(end).find(" ", start, end))
    if -1 in cuts or CLOSING.fullmatch(text.strip()):
        return line
    spans = itertools.pairwise([*cuts, None])
    return SINGLE.join(text[start:end].strip() for start, end in spans) + "\n"
