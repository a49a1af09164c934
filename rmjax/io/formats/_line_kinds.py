"""What one line at the edge of a table is, if it is no data: judged against the rows beside it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .._totals import is_statistic, is_summary, starts_summary
from ._headers import Row
from ._lines import CAPTION, CLOSING, COMMENT, FAILURE, TOPIC, filled, has_number, is_rule

_PERCENTILE = re.compile(r"(?i)[pq]\d\d?([.,]\d+)?")
_ROW_COUNT = re.compile(r"(?i)number of |(rows|records|trailer)$")


class Heading(NamedTuple):
    """What stands above the first row of data.

    Attributes:
        rows: the titles and the header, as they were written.
        passed: the rules and units among them.
        separator: None for a sheet.
    """

    names: Sequence[str]
    rows: Sequence[Row]
    passed: Sequence[Row]
    separator: str | None


def summary_labels(cells: list[str]) -> list[int]:
    return [k for k, cell in enumerate(cells) if not has_number([cell]) and is_summary(cell)]


def has_digit(text: str) -> bool:
    return bool(re.search(r"\d", text))


def shape(cell: str) -> str:
    """What numbers have in common, and ids such as S-001 and S-002."""
    return "0" if has_number([cell]) and "%" not in cell else re.sub(r"\d+", "0", cell)


class Line(NamedTuple):
    """A line at either end of a batch, with the nearest rows of data."""

    cells: list[str]
    fits: bool
    is_apart: bool  # by an empty line, a rule or another line that is no data
    data: list[list[str]]
    heading: Heading

    def kind(self) -> tuple[str | None, bool]:
        """What it is if it is no data, or None; and whether that is certain."""
        text = " ".join(filled(self.cells))
        if is_rule(self.cells):
            return "a rule", True
        if self._is_closing(text):
            return "a closing line", True
        titles = (" ".join(filled(cells)) for _, cells in self.heading.rows)
        if shape(text) != "0" and shape(text) in map(shape, titles) and self._stands_out(0):
            return "a title", True
        if self._is_note(text):
            return "a note", True
        return self._as_summary(text)

    def _has_figures(self) -> bool:
        return (self.fits or self.heading.separator != " ") and has_number(self.cells)

    def _stands_out(self, place: int) -> bool:
        """Whether its cell is unlike a column of numbers or of numbered ids."""
        above = [cells[place] for cells in self.data if place < len(cells)]
        if not above or len(self.data[0]) == 1 or not all(map(has_digit, above)):
            return False
        shapes = set(map(shape, above))
        if len(above) == 1 and shapes != {"0"}:
            return False
        if has_digit(self.cells[place]) and 2 * len(shapes) > len(above) + 1:
            return False  # such as hashes, which are all unlike each other
        return shape(self.cells[place]) not in shapes

    def _lead(self) -> int:
        """The table's first column, beyond a sheet's margin."""
        places = (k for k, cell in enumerate(self.data[0] if self.data else ()) if cell)
        return min(next(places, 0), len(self.cells) - 1)

    def _is_closing(self, text: str) -> bool:
        """Under ids that are words, `done` may be one."""
        if not CLOSING.fullmatch(text) or (self._has_figures() and self.heading.separator != " "):
            return False
        is_word = text.isalpha() and not text.isupper()
        return not is_word or len(self.cells) == 1 or self._stands_out(0)

    def _is_note(self, text: str) -> bool:
        lead, spaced = self._lead(), self.heading.separator == " "
        opening = text if spaced else "".join(filled(self.cells[: lead + 1])[:1])
        has_figures, stands_out = self._has_figures(), self._stands_out(lead)
        if CAPTION.match(opening):
            is_set_off = stands_out or (self.is_apart and opening.endswith(":"))
            return not has_figures or not self.fits or (opening[0].isalpha() and is_set_off)
        if stands_out and COMMENT.match(opening) and re.fullmatch(r"\W+[^\W\d]\D*", self.cells[0]):
            return True
        if stands_out and TOPIC.fullmatch(label := self.cells[lead]):
            # With figures, "Unit linked" or "Time decay" may well be a row of data.
            return not has_figures or self.is_apart or bool(_ROW_COUNT.match(label))
        words = opening.split()
        if has_figures or len(words) < 2 or FAILURE.search(text):
            return False
        if re.fullmatch(r"[-+]?[\d.,;]+", words[0]) or not re.search(r"[^\W\d]{3}", opening):
            return False
        if spaced and len(re.findall(r"[^\W\d]{2,}", text)) < 2:
            return False
        ids = {shape(cells[lead]) for cells in self.data} - {"0"}
        return self.is_apart or (stands_out and shape(words[0]) not in ids)

    def _as_summary(self, text: str) -> tuple[str | None, bool]:
        if FAILURE.search(text) and not starts_summary(text):
            is_rollup = self.fits and self.cells[0] == "NULL" and has_number(self.cells[1:])
            return "a summary" if is_rollup else None, False  # SQL labels its total so
        if not self.fits or len(self.cells) == 1:
            is_sure = starts_summary(text) and has_digit(text)
            is_sure &= self.is_apart or len(self.cells) == 1 or ":" in text or self._stands_out(0)
            return ("a summary", True) if is_sure else (None, False)
        labels = [k for k, cell in enumerate(self.cells) if cell and not has_number([cell])]
        named = summary_labels(self.cells)
        is_numbered = bool(self.data) and all(cells[0].isdecimal() for cells in self.data)
        if is_numbered and labels == [0] and _PERCENTILE.fullmatch(self.cells[0]):
            return "a summary", True
        if not named:  # it may follow one, or prove to be a total
            may_be = self._stands_out(lead := self._lead()) or is_summary(self.cells[lead])
            return "a summary" if may_be and has_number(self.cells[1:]) else None, False
        place = named[0]
        if any(place in summary_labels(cells) for cells in self.data):
            return None, False  # the word is a category, or there are subtotals
        # Among ids with words, a short one such as Max or ES is more likely another id.
        is_telling = len(self.cells[place]) > 3 or all(has_number([x[place]]) for x in self.data)
        is_odd = self.is_apart or is_statistic(self.cells[place])
        is_odd |= is_telling and self._stands_out(place)
        return "a summary", len(labels) == 1 and is_odd
