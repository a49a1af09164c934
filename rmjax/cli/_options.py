"""Options that several commands share."""

from typing import Annotated, Any

import typer

Level = Annotated[float, typer.Option(help="Of VaR and expected shortfall.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the random draws.")]
Float64 = Annotated[bool, typer.Option("--float64", help="Use double precision.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]

Encoding = Annotated[str | None, typer.Option(help="Of a text file, such as cp1250.")]
Delimiter = Annotated[str | None, typer.Option(help="One character, tab or space.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, . or ,")]
Sheet = Annotated[str | None, typer.Option(help="A workbook's sheet or an archive's file.")]
Header = Annotated[int | None, typer.Option(min=0, help="The line of the names; 0 for none.")]


def reading(
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
    header: int | None,
) -> dict[str, Any]:
    """The keywords of `rmjax.tables.read`."""
    return locals()
