"""Tables that were printed for the eye: by a database client, in Markdown, or in a report."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence

from ._lines import has_number, is_rule
from ._separators import SINGLE

_BAR = re.compile(r"(?<!\\)[|│┃║┆┊]")


def find_printed(lines: Sequence[str]) -> Callable[[str], str] | None:
    """What puts `SINGLE` between a line's cells, if bars or the gaps in a rule show the columns."""
    for above, line, below in zip(lines, lines[1:], lines[2:], strict=False):
        if is_rule([above]):
            continue
        if is_rule([line]) or re.fullmatch(r"\s*\|(-+\|)+\s*", line):
            if _BAR.search(above) and _BAR.search(below):
                return functools.partial(_between_bars, _is_framed(above))
            gaps = [gap.span() for gap in re.finditer(r"(?<=[-=─]) +(?=[-=─])", line)]
            if gaps and all(SINGLE in _at_gaps(gaps, text) for text in (above, below)):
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
    cells = _BAR.split(line.strip())
    if framed and len(cells) > 1:  # a line that is cut short lacks its last bar
        cells = cells[not cells[0] : -1 if not cells[-1] else None]
    return SINGLE.join(cell.strip().replace("\\|", "|") for cell in cells) + "\n"


def _at_gaps(gaps: Sequence[tuple[int, int]], line: str) -> str:
    """A line cut where the rule has gaps. One that runs through a gap stays whole."""
    text, cuts = line.expandtabs().rstrip(), [0]
    for start, end in gaps:
        cuts.append(text.ljust(end).find(" ", start, end))
    if -1 in cuts:
        return line
    spans = itertools.pairwise([*cuts, None])
    return SINGLE.join(text[start:end].strip() for start, end in spans) + "\n"
