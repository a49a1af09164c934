"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

Level = Annotated[
    float, typer.Option(help="The probability below the tail. At 0.99, the tail is the worst 1%.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The seed of the random draws.")]
Float64 = Annotated[bool, typer.Option("--float64", help="Compute in double precision.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Measures = Annotated[
    list[str] | None,
    typer.Option(
        "--measure",
        metavar="NAME[=NUMBER]",
        help="Also give this measure: expectile=LEVEL, spectral=AVERSION, entropic=AVERSION,"
        " loss-probability=THRESHOLD, or file.py:function. It may be repeated.",
    ),
]

Encoding = Annotated[str | None, typer.Option(help="The encoding of a text file, such as cp1250.")]
Delimiter = Annotated[
    str | None,
    typer.Option(help="What separates the cells: one character, or the word tab or space."),
]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, which is a point or a comma.")]
Sheet = Annotated[
    str | None, typer.Option(help="The sheet to read from a workbook, or the file from an archive.")
]
Header = Annotated[
    int | None,
    typer.Option(min=0, help="The line that holds the columns' names, or 0 if there is none."),
]


def reading(
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
    header: int | None,
) -> dict[str, Any]:
    """The keywords of `rmjax.tables.read`."""
    return locals()


class Scenarios(NamedTuple):
    """What `rmjax run` is told of a table of scenarios."""

    file: Path | None
    columns: list[str]
    weights: str | None
    inner_shape: tuple[int, ...] | None
    batched: bool
    reading: dict[str, Any]

    def check(self) -> None:
        given = {"columns": self.columns or None, "weights": self.weights, **self.reading}
        given |= {"inner-shape": self.inner_shape, "batched": self.batched or None}
        for name, value in given.items():
            if value is not None and self.file is None:
                raise ValueError(f"--{name} goes with --scenarios.")
        if self.batched and self.inner_shape is None:
            raise ValueError("--batched describes a function inner, and goes with --inner-shape.")


def listed(texts: list[str] | None) -> list[str]:
    """The values of an option that may be repeated, or hold several between commas."""
    return [part.strip() for text in texts or () for part in text.split(",")]


def further_levels(texts: list[str] | None) -> list[float] | None:
    for text in listed(texts):
        if not re.fullmatch(r"0?\.\d*[1-9]\d*", text):
            raise ValueError(
                "--levels takes numbers strictly between 0 and 1, as in 0.95,0.995 (99% is 0.99);"
                f" got {text!r}."
            )
    return [float(text) for text in listed(texts)] or None


def shape_of(text: str | None) -> tuple[int, ...] | None:
    if text is not None and not re.fullmatch(r"\d+(\s*[,x]\s*\d+)*", text):
        raise ValueError(f"--inner-shape takes whole numbers, as in 12 or 40,3; got {text!r}.")
    return None if text is None else tuple(map(int, re.findall(r"\d+", text)))
