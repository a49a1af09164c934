"""`rmjax value`: the guarantees of a file of variable annuities."""

from pathlib import Path
from typing import Literal

import rmjax

from ._arguments import Float64, Json, Seed, TableForm, require_one
from ._output import Record, print_table, report
from ._setup import noted_warnings, using_jax


def value(
    portfolio: Path,
    *,
    method: str = "mc",
    output: Path | None = None,
    greeks: bool = False,
    scenarios: int = 10_000,
    rate: float = 0.03,
    volatility: float = 0.2,
    mortality: list[Path] | None = None,
    unisex: bool = False,
    counts: str | None = None,
    no_counts: bool = False,
    representatives: int = 300,
    sampling: str = "latin-hypercube",
    tolerance: float = 0.05,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    form: TableForm,
) -> None:
    """Value the guarantees of a portfolio of variable annuities.

    Args:
        portfolio: A table with the columns id, rider, gender, age, account_value, guarantee_value,
            withdrawal_rate and maturity.
        method: Value every contract by Monte Carlo (mc), or interpolate with network, kriging, idw,
            rbf or gaussian-process.
        output: Write the contracts to this table, with their values and deltas.
        greeks: Also give vega and rho.
        scenarios: The number of Monte Carlo scenarios.
        rate: The risk-free rate, continuously compounded.
        volatility: The fund's yearly volatility.
        mortality: A mortality table with the columns age, female and male, or age, sex and rate.
            Repeat the option if each sex has a file. [default: the 1996 IAM table]
        unisex: Use the one column of the mortality table for both sexes.
        counts: The column of each row's number of policies. [default: policy_count or the like]
        no_counts: Take each row for one policy, whatever its columns.
        representatives: The number of representative contracts to interpolate from.
        sampling: How the representatives are chosen: latin-hypercube or k-prototypes.
        tolerance: The share by which an interpolated total may miss in validation.
    """
    import jax
    import numpy as np

    from .. import annuities
    from .._internal._checks import require_choice
    from ..annuities._files import count_column, unused_columns
    from ..annuities._interpolation import METHODS
    from ..annuities._portfolio import COLUMNS
    from ..io._writing import require_destination

    require_choice(method, "method", ("mc", *METHODS))
    require_one(counts=counts, no_counts=no_counts)
    settings: Record = {"scenarios": scenarios, "rate": rate, "volatility": volatility}
    with noted_warnings() as warnings, using_jax(float64):
        table = rmjax.tables.read(portfolio, expect=COLUMNS, **form._asdict())
        if output is not None:
            require_destination(output, len(table))
        counted: Literal[False] | str | None = False if no_counts else counts
        death_rates = _read_mortality(mortality, unisex) if mortality else None
        contracts = annuities.read_portfolio(table, mortality=death_rates, counts=counted)
        key, market = jax.random.key(seed), annuities.Market(rate, volatility)
        basis: Record = {"scenarios": scenarios, "market": market, "mortality": death_rates}
        basis["greeks"] = ("delta", "vega", "rho") if greeks else ("delta",)
        if method == "mc":
            full = annuities.monte_carlo(key, contracts, **basis)
            added = {name: figure.value for name, figure in full.contracts.items()}
            record: Record = {name: float(figure.value) for name, figure in full.totals.items()}
            record["standard_errors"] = {n: float(x.standard_error) for n, x in full.totals.items()}
        else:
            choice: Record = {"representatives": representatives, "sampling": sampling}
            basis |= choice | {"tolerance": tolerance}
            found = annuities.interpolate(key, contracts, method, **basis)
            added, settings, checks = found.contracts, settings | choice, {}
            for name, (miss, error) in found.total_errors.items():
                checks[name] = {"total_error": float(miss), "standard_error": float(error)}
                checks[name]["contract_error"] = found.contract_errors[name]
            record = {**found.totals, "valued_in_full": len(found.valued), "validation": checks}
        if output is not None:
            rmjax.tables.write(output, table, added)
    counts = count_column(table, counted)
    record |= {
        "contracts": len(contracts),
        "method": method,
        "settings": settings | {"seed": seed},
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
    errors, checks, rows = record.get("standard_errors"), record.get("validation"), []
    headers = ["Standard error"] if errors else ["Validation: total", "per contract"] * bool(checks)
    for name in (name for name in labels if name in record):
        rows.append([labels[name], f"{record[name]:z,.2f}"])
        if errors:
            rows[-1].append(f"{errors[name]:,.2f}")
        elif checks:
            miss, error, each = checks[name].values()
            rows[-1] += [f"{miss:+.2%} +/- {error:.2%}", f"{each:.1%}"]
    size = f"{record['contracts']:,} contracts"
    if record["counts"] is not None:
        size = f"{record['policies']:,.10g} policies in {record['contracts']:,} rows"
    settings = "".join(f", {name} {value}" for name, value in record["settings"].items())
    print(f"{size}: {record['method']}{settings}")
    if record["unused_columns"]:
        print(f"Columns not used: {', '.join(record['unused_columns'])}")
    print_table(["", "Total", *headers], rows)
