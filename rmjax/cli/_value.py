"""`rmjax value`."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import rmjax
from rmjax import annuities

from .._internal._checks import require_choice
from ..annuities._files import count_column, unused_columns
from ..annuities._interpolation import METHODS
from ..annuities._portfolio import COLUMNS
from ..io._atomic import require_other_file
from ..io._writing import require_destination
from ._output import print_json
from ._setup import versions, working
from ._table_output import print_valuation


def value_portfolio(
    source: Path,
    method: str,
    output: Path | None,
    all_greeks: bool,
    mortality_file: Path | None,
    counts: str | None,
    settings: dict[str, Any],
    choice: dict[str, Any],
    options: dict[str, Any],
    float64: bool,
    as_json: bool,
) -> None:
    require_choice(method, "method", ("mc", *METHODS))
    with working(float64) as messages:
        table = rmjax.tables.read(source, expect=COLUMNS, **options)
        if output is not None:
            require_destination(output, len(table))
            require_other_file(output, source, mortality_file)
        mortality = None
        if mortality_file is not None:
            mortality = _read_mortality(mortality_file)
        portfolio = annuities.read_portfolio(table, mortality=mortality, counts=counts)
        counts = count_column(table, counts)
        key = jax.random.key(settings["seed"])
        basis: dict[str, Any] = {
            "scenarios": settings["scenarios"],
            "greeks": ("delta", "vega", "rho") if all_greeks else ("delta",),
            "market": annuities.Market(settings["rate"], settings["volatility"]),
            "mortality": mortality,
        }
        record: dict[str, Any]
        if method == "mc":
            full = annuities.monte_carlo(key, portfolio, **basis)
            added = {name: figure.value for name, figure in full.contracts.items()}
            record = {name: float(figure.value) for name, figure in full.totals.items()}
            record["standard_errors"] = {n: float(x.standard_error) for n, x in full.totals.items()}
        else:
            found = annuities.interpolate(key, portfolio, method, **basis, **choice)
            added, record = found.contracts, dict(found.totals)
            record["valued_in_full"], settings = len(found.valued), settings | choice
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
    record |= {"contracts": len(portfolio), "method": method, "settings": settings}
    record |= {
        "policies": float(np.asarray(portfolio.policy_count, float).sum()),
        "counts": counts,
        "unused_columns": unused_columns(table, counts),
        "dtype": portfolio.account_value.dtype.name,
        "warnings": messages,
        "versions": versions(),
    }
    (print_json if as_json else print_valuation)(record)


def _read_mortality(path: Path) -> annuities.Mortality:
    try:
        return annuities.read_mortality(path)
    except rmjax.TableError as error:
        if " --" not in str(error):
            raise
        advice = "Those options apply to the portfolio only: save the mortality table as plain CSV."
        raise rmjax.TableError(f"{error} {advice}") from None
