"""`rmjax value`: the guarantees of a file of variable annuities."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import rmjax

from ._arguments import (
    NO_FORM,
    Float64,
    Json,
    Seed,
    TableForm,
)
from ._output import Record, print_table, report
from ._setup import noted_warnings, using_jax


def value(
    portfolio: Annotated[
        Path,
        Argument(
            help="A table with the columns id, rider, gender, age, account_value,"
            " guarantee_value, withdrawal_rate and maturity."
        ),
    ],
    method: Annotated[
        str,
        Option(
            help="Value every contract by Monte Carlo (mc), or interpolate with network,"
            " kriging, idw, rbf or gaussian-process."
        ),
    ] = "mc",
    output: Annotated[
        Path | None, Option(help="Write the contracts to this table, with their values and deltas.")
    ] = None,
    greeks: Annotated[bool, Option("--greeks", help="Also give vega and rho.")] = False,
    scenarios: Annotated[int, Option(min=2, help="The number of Monte Carlo scenarios.")] = 10_000,
    rate: Annotated[float, Option(help="The risk-free rate, continuously compounded.")] = 0.03,
    volatility: Annotated[float, Option(help="The fund's yearly volatility.")] = 0.2,
    mortality: Annotated[
        list[Path] | None,
        Option(
            help="A mortality table with the columns age, female and male, or age, sex and rate."
            " Repeat the option if each sex has a file. [default: the 1996 IAM table]"
        ),
    ] = None,
    representatives: Annotated[
        int, Option(min=1, help="The number of representative contracts to interpolate from.")
    ] = 300,
    sampling: Annotated[
        str, Option(help="How the representatives are chosen: latin-hypercube or k-prototypes.")
    ] = "latin-hypercube",
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    form: TableForm = NO_FORM,
    counts: Annotated[
        str | None,
        Option(
            help="The column that says how many policies each row stands for."
            " [default: policy_count or the like]"
        ),
    ] = None,
    no_counts: Annotated[
        bool, Option("--no-counts", help="Take each row for one policy, whatever its columns.")
    ] = False,
    unisex: Annotated[
        bool, Option("--unisex", help="Use the one column of the mortality table for both sexes.")
    ] = False,
    tolerance: Annotated[
        float,
        Option(min=0, help="The share by which an interpolated total may miss in validation."),
    ] = 0.05,
) -> None:
    """Value the guarantees of a portfolio of variable annuities."""
    import jax
    import numpy as np

    from .. import annuities
    from .._internal._checks import require_choice
    from ..annuities._files import count_column, unused_columns
    from ..annuities._interpolation import METHODS
    from ..annuities._portfolio import COLUMNS
    from ..io._writing import require_destination

    require_choice(method, "method", ("mc", *METHODS))
    if counts is not None and no_counts:
        raise ValueError("Give --counts or --no-counts, not both.")
    counted: str | Literal[False] | None = False if no_counts else counts
    settings: Record = {
        "scenarios": scenarios,
        "rate": rate,
        "volatility": volatility,
        "seed": seed,
    }
    with noted_warnings() as warnings, using_jax(float64):
        table = rmjax.tables.read(portfolio, expect=COLUMNS, **form._asdict())
        if output is not None:
            require_destination(output, len(table))
        death_rates = _read_mortality(mortality, unisex) if mortality else None
        contracts = annuities.read_portfolio(table, mortality=death_rates, counts=counted)
        basis: Record = {
            "scenarios": scenarios,
            "greeks": ("delta", "vega", "rho") if greeks else ("delta",),
            "market": annuities.Market(rate, volatility),
            "mortality": death_rates,
        }
        record: Record
        if method == "mc":
            full = annuities.monte_carlo(jax.random.key(seed), contracts, **basis)
            added = {name: figure.value for name, figure in full.contracts.items()}
            record = {name: float(figure.value) for name, figure in full.totals.items()}
            record["standard_errors"] = {n: float(x.standard_error) for n, x in full.totals.items()}
        else:
            choice: Record = {"representatives": representatives, "sampling": sampling}
            found = annuities.interpolate(
                jax.random.key(seed), contracts, method, **basis, **choice, tolerance=tolerance
            )
            added, settings = found.contracts, settings | choice
            record = {**found.totals, "valued_in_full": len(found.valued)}
            record["validation"] = {
                name: {
                    "total_error": float(error.value),
                    "standard_error": float(error.standard_error),
                    "contract_error": found.contract_errors[name],
                }
                for name, error in found.total_errors.items()
            }
        if output is not None:
            rmjax.tables.write(output, table, added)
    counts = count_column(table, counted)
    record |= {
        "contracts": len(contracts),
        "method": method,
        "settings": settings,
        "policies": float(np.asarray(contracts.policy_count, float).sum()),
        "counts": counts,
        "unused_columns": unused_columns(table, counts),
        "dtype": contracts.account_value.dtype.name,
        "warnings": warnings,
    }
    report(record, json, _print_valuation)


def _read_mortality(paths: list[Path], unisex: bool) -> "rmjax.annuities.Mortality":
    try:
        return rmjax.annuities.read_mortality(paths, unisex=unisex)
    except rmjax.TableError as error:
        if " --" not in str(error).replace("--unisex", ""):  # no option such as --decimal is named
            raise
        advice = "Those options apply to the portfolio only: save the mortality table as plain CSV."
        raise rmjax.TableError(f"{error} {advice}") from None


def _print_valuation(record: Record) -> None:
    labels = {"value": "Value", "delta": "Dollar delta", "vega": "Vega", "rho": "Rho"}
    rows = {name: [labels[name], f"{record[name]:z,.2f}"] for name in labels if name in record}
    headers = ["", "Total"]
    if errors := record.get("standard_errors"):
        headers.append("Standard error")
        for name, row in rows.items():
            row.append(f"{errors[name]:,.2f}")
    elif checks := record["validation"]:
        headers += ["Validation: total", "per contract"]
        for name, row in rows.items():
            row.append("{total_error:+.2%} +/- {standard_error:.2%}".format(**checks[name]))
            row.append(f"{checks[name]['contract_error']:.1%}")
    size = f"{record['contracts']:,} contracts"
    if record["counts"] is not None:
        size = f"{record['policies']:,.10g} policies in {record['contracts']:,} rows"
    settings = "".join(f", {name} {value}" for name, value in record["settings"].items())
    print(f"{size}: {record['method']}{settings}")
    if record["unused_columns"]:
        print(f"Columns not used: {', '.join(record['unused_columns'])}")
    print_table(headers, rows.values())
