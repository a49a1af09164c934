"""Rows of text as a table for a terminal, a Markdown page or a paper."""

import itertools
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._internal._checks import require_choice
from ..io._latex import escaped

Style = Literal["text", "markdown", "latex"]

_BOLD = re.compile(r"\*\*(?=\S)((?:(?!\*\*.*\*\*).)+)(?<=\S)\*\*")
_CODE = re.compile(r"((?<!`)`[^`]+`(?!`))")
# What Markdown would read as emphasis, code, mathematics, a tag, an entity, a link or a footnote.
_MARKUP = re.compile(
    r"[\\`*${~]|(?<![^\W_])_|_(?![^\W_])|<(?=[a-zA-Z/!?]|\S+@)|&(?=#?\w+;)|(?<=\])\(|\[(?=\^)"
)
# What would make a heading, a list, a quotation or a link's definition of a paragraph.
_BLOCK_START = re.compile(
    r"^[-+#>=:!\[|]|(?:(?<=^\d)|(?<=^\d\d)|(?<=^\d{3})|(?<=^\d{4}))[.)](?= |$)"
)
# What an article's page holds of a table: its lines, and by size of type, the letters in each.
_PAGE_LINES, _PAGE_LETTERS = 38, {"small": 75, "footnotesize": 82, "scriptsize": 88}
_HEADING_LETTERS, _NAME_LETTERS = 11, 24  # longer ones take several lines
# With graphicx, a table shrinks to fit a narrower column.
_FITTED = r"\ifdefined\resizebox\ifdim\wd0>\hsize\sbox0{\resizebox{\hsize}{!}{\usebox0}}\fi\fi"


def format_table(
    rows: Sequence[Sequence[str]],
    style: Style = "text",
    *,
    title: str = "",
    notes: Sequence[str] = (),
    left: Sequence[int] = (0,),
) -> str:
    """A table whose first row is its header. A cell written `**so**` is bold.

    Text between backticks is code. All other text is shown as it was typed.

    The LaTeX needs no package, and fits an article's page: a wide table is cut into panels, each
    with the first column, and a long one is continued. With `graphicx` it shrinks to fit a column.

    Args:
        notes: sentences that go under the table.
        left: the columns that are aligned left. The others hold numbers.

    >>> import rmjax
    >>> print(rmjax.format_table([["Method", "Error"], ["nested", "8.9"]], "markdown"), end="")
    | Method | Error |
    |---|--:|
    | nested | 8.9 |
    """
    require_choice(style, "style", ("text", "markdown", "latex"))
    if len({len(row) for row in rows}) != 1:
        raise ValueError("Expected a header and rows, all of one length.")
    cells = [[" ".join(str(cell).split()) for cell in row] for row in rows]
    sides = ["l" if column in left else "r" for column in range(len(cells[0]))]
    if style == "latex":
        return _latex(cells, sides, title, " ".join(notes))
    if style == "markdown":
        parts = [f"**{_as_markdown(title)}**" if title.strip() else "", _markdown(cells, sides)]
        parts += [_BLOCK_START.sub(_entity, _as_markdown(note)) for note in notes]
    else:
        parts = [title, _text(cells, sides), "\n".join(notes)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _markdown(cells: list[list[str]], sides: list[str]) -> str:
    def written(cell: str) -> str:
        bold = _BOLD.fullmatch(cell)
        return (f"**{_as_markdown(bold[1])}**" if bold else _as_markdown(cell)).replace("|", r"\|")

    lines = ["| " + " | ".join(map(written, row)) + " |" for row in cells]
    lines.insert(1, "".join("|---" if side == "l" else "|--:" for side in sides) + "|")
    return "\n".join(lines)


def _as_markdown(text: str) -> str:
    """Only what could be markup is escaped, so that the source stays easy to read."""
    parts = _CODE.split(" ".join(text.split()))
    parts[::2] = [_MARKUP.sub(_entity, part) for part in parts[::2]]
    return "".join(parts)


def _entity(found: re.Match[str]) -> str:
    """A character after a backslash, if every dialect of Markdown allows that, or by its number."""
    return "\\" + found[0] if found[0] in "\\`*_{[(#+-." else f"&#{ord(found[0])};"


def _text(cells: list[list[str]], sides: list[str]) -> str:
    cells = [[re.sub(r"^\*\*(.*)\*\*$", r"*\1", cell) for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    forms = [f"{'<' if s == 'l' else '>'}{w}" for s, w in zip(sides, widths, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in cells)


def _latex(cells: list[list[str]], sides: list[str], title: str, notes: str) -> str:
    header, *body = cells
    letters = np.char.str_len(np.char.replace(cells, "**", "*"))  # bold ones are wider
    letters[0] = [max(map(len, [x[:_HEADING_LETTERS], *x.split()])) for x in header]
    needed = letters.max(axis=0, initial=1)
    widths = np.minimum(needed, [_NAME_LETTERS * (1 if side == "l" else 2) for side in sides])
    for count in range(1, max(len(sides), 2)):  # the fewest panels that fit, in the largest type
        panels = [[0, *part] for part in np.array_split(range(1, len(sides)), count)]
        widest = max(np.sum(widths[panel] + 2) for panel in panels)
        size = next((x for x, most in _PAGE_LETTERS.items() if widest <= most), "scriptsize")
        if (spare := _PAGE_LETTERS[size] - widest) >= 0:
            widths[0] = min(needed[0], widths[0] + spare)
            break
    lines = int(np.ceil(letters[1:] / widths).max(axis=1).sum())
    rows, blocks = -(-len(body) // (lines // _PAGE_LINES + 1)) or 1, []
    for panel, first in itertools.product(panels, range(0, len(body) or 1, rows)):
        top, *rest = (
            " & ".join(_latex_cell(x[k], widths[k], sides[k], x is header) for k in panel) + r" \\"
            for x in [header, *body[first : first + rows]]
        )
        start = rf"\sbox0{{\begin{{tabular}}{{{''.join(sides[k] for k in panel)}}}\hline"
        end = r"\hline\end{tabular}}", _FITTED, r"\usebox0\par\medskip"
        blocks.append("\n".join([start, top, r"\hline", *rest, *end]))
    blocks[-1] += f"\n{{\\footnotesize\\raggedright {_as_latex(notes)}\\par}}" * bool(notes)
    together = _PAGE_LINES // (lines + 3) or 1
    caption, text = rf"\caption{{{_as_latex(title)}.}}", []
    for first in range(0, len(blocks), together):
        text += [r"\begin{table}\centering", caption * bool(title) + r"\smallskip"]
        text += [rf"\{size}\tabcolsep=4pt", *blocks[first : first + together], r"\end{table}"]
        caption = r"\tablename~\thetable, continued.\par"
    return "\n".join([*text, ""])


def _latex_cell(text: str, width: int, side: str, is_heading: bool) -> str:
    """A number gets a true minus sign, and a text that is too long for its column is wrapped."""
    if side == "r" and not is_heading:
        text = re.sub(r"(?<![^\s(*])-(?=\d)", "\N{MINUS SIGN}", text)
    if len(text.strip("*")) <= width:
        return _as_latex(text)
    box = rf"\parbox[{'b' if is_heading else 't'}]{{{0.49 * width:.1f}em}}"
    return rf"{box}{{\ragged{'right' if side == 'l' else 'left'}\strut {_as_latex(text)}\strut}}"


def _as_latex(text: str) -> str:
    """A word that is too long for any column may break after a sign, or after 13 letters."""
    bold = _BOLD.fullmatch(text := _CODE.sub(lambda code: code[0][1:-1], text))
    parts = re.split(rf"(\S{{{_NAME_LETTERS + 1},}})", bold[1] if bold else text)
    pieces = (re.findall(r"[^\W_]{,12}.", x) if k % 2 else [x] for k, x in enumerate(parts))
    code = " ".join(r"\hskip0pt ".join(map(escaped, x)) for x in pieces).strip()
    return rf"\textbf{{{code}}}" if bold else code
