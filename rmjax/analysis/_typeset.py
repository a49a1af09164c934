"""Rows of text as a table for a terminal, a Markdown page or a paper."""

import re
from collections.abc import Sequence
from typing import Literal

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
_FITTED = (
    r"% With \usepackage{graphicx}, a table that is too wide shrinks to fit.",
    r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
    r"\usebox0",
)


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

    The LaTeX needs no package. With `graphicx` loaded, a table that is too wide shrinks to fit.

    Args:
        notes: sentences that go under the table, or in LaTeX into its caption.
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
        return _latex(cells, sides, " ".join([f"{title}.", *notes] if title else notes))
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


def _latex(cells: list[list[str]], sides: list[str], caption: str) -> str:
    header, *body = (" & ".join(map(_as_latex, row)) + r" \\" for row in cells)
    lines = [r"\begin{table}\centering\small"]
    if caption:
        lines.append(rf"\caption{{{_as_latex(caption)}}}\smallskip")
    lines.append(rf"\sbox0{{\begin{{tabular}}{{{''.join(sides)}}}")
    lines += [r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}}"]
    return "\n".join([*lines, *_FITTED, r"\end{table}", ""])


def _as_latex(text: str) -> str:
    bold = _BOLD.fullmatch(text := _CODE.sub(lambda code: code[0][1:-1], text))
    return rf"\textbf{{{escaped(bold[1])}}}" if bold else escaped(text)
