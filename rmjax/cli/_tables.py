"""`rmjax risk`, `rmjax fit`, `rmjax predict` and `rmjax value`: the commands that read a table."""

import contextlib
import contextvars
import io
import json as json_format
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rmjax

from ..io._atomic import require_other_file, require_writable
from ._arguments import (
    Decimal,
    Delimiter,
    Encoding,
    Float64,
    Header,
    Json,
    Level,
    LossPlot,
    Measures,
    Seed,
    Sheet,
    TableForm,
    listed,
    load_measures,
)
from ._output import Record, figure_labels, number_format, print_table, report, require_destinations
from ._setup import noted_warnings, using_jax

_SLOW_BYTES = 100_000  # a larger table takes long enough to show its progress in a log too

TableFile = Annotated[
    Path, Argument(help="A CSV, TSV, xlsx, Parquet or npz file, which may be compressed.")
]
Weights = Annotated[str | None, Option(help="The column that holds the rows' relative weights.")]


def risk(
    table: TableFile,
    column: Annotated[
        str | None, Option(help="The column of losses, in which larger is worse.")
    ] = None,
    level: Level = 0.99,
    weights: Weights = None,
    likelihood_ratios: Annotated[
        str | None,
        Option(help="The column of likelihood ratios, if the rows were importance-sampled."),
    ] = None,
    json: Json = False,
    plot: LossPlot = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
    profit: Annotated[
        bool, Option("--profit", help="Read the column as profits, in which smaller is worse.")
    ] = False,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Measure the rows apart for each value of this column, such as a date.",
        ),
    ] = None,
    measures: Measures = None,
) -> None:
    """Measure the value at risk and expected shortfall of a column."""
    from ..tables._risk import as_risk, measure_table, measures_of

    by = by or []
    if plot is not None and by:
        raise ValueError("--plot draws one distribution, so it does not go with --by.")
    require_destinations(plot)
    form = TableForm(encoding, delimiter, decimal, sheet, header)._asdict()
    with noted_warnings() as warnings:
        risks = measure_table(
            table,
            column,
            level=level,
            weights=weights,
            likelihood_ratios=likelihood_ratios,
            profit=profit,
            by=by,
            **form,
        )
    groups = []
    for labels, measured in risks.groups.items():
        group: Record = {name: float(getattr(measured, name)) for name in figure_labels(level)}
        group |= {"rows": len(measured.losses), "by": dict(zip(by, labels, strict=True))}
        if measures:
            with contextlib.redirect_stdout(sys.stderr):  # a user's file may print
                group["measures"] = measures_of(measured, load_measures(listed(measures)))
        groups.append(group)
    record = {"groups": groups, "rows": sum(x["rows"] for x in groups)} if by else groups[0]
    record |= {"by": by, "interval": None, "level": risks.level, "column": column or risks.column}
    report(record | {"profit": profit, "warnings": warnings}, json, _print_risk)
    if plot is not None:
        whole = as_risk(risks.groups[()], risks.level)
        title = f"Loss in {risks.column}" if profit else column or ""
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(whole, title=title))


def _print_risk(record: Record) -> None:
    """A row for each figure, or with `--by` a row for each group."""
    labels, groups = figure_labels(record["level"]), record.get("groups", [record])
    number = number_format(group[name] for group in groups for name in labels)
    headers = [*labels.values(), *groups[0].get("measures", ())]

    def cells(group: Record) -> list[str]:
        measures = [f"{value:z,.6g}" for value in group.get("measures", {}).values()]
        return [number(group[name]) for name in labels] + measures

    sign = ", with its sign changed" if record["profit"] else ""
    print(f"Losses: column {record['column']}{sign}")
    if by := record["by"]:
        rows = [[*x["by"].values(), f"{x['rows']:,}", *cells(x)] for x in groups]
        print_table([*by, "Rows", *headers], rows, left=len(by))
    else:
        print_table(["", f"{record['rows']:,} rows"], zip(headers, cells(record), strict=True))


def fit(
    table: TableFile,
    output: Annotated[Path, Option(help="The file in which to save the proxy.")],
    target: Annotated[str | None, Option(help="The column to predict.")] = None,
    method: Annotated[
        str,
        Option(
            help="The kind of proxy: auto, polynomial, adaptive-polynomial, ldr, relu, mlp, lstm,"
            " kriging or gaussian-process."
        ),
    ] = "auto",
    inputs: Annotated[
        str | None, Option(help="The input columns, separated by commas. [default: all but ids]")
    ] = None,
    derivatives: Annotated[
        bool, Option(help="Whether to train on the derivatives in columns called d_<input>.")
    ] = True,
    target_file: Annotated[
        Path | None,
        Option(
            help="A separate file that holds the target. Its rows are matched by a shared"
            " key, or else in order."
        ),
    ] = None,
    derivatives_file: Annotated[
        Path | None,
        Option(help="A separate file that holds the derivatives, matched in the same way."),
    ] = None,
    weights: Weights = None,
    holdout: Annotated[
        float, Option(help="The share of rows that is set aside to measure the error.")
    ] = 0.2,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Annotated[
        Path | None,
        Option(help="Plot the predicted against the actual values, as PNG, PDF or SVG."),
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Fit a proxy to a table, and save it."""
    if target is None and target_file is None:
        raise ValueError(
            "Give the labels as a column with --target, or as a file with --target-file."
        )
    if plot is not None and not holdout:
        raise ValueError("--plot draws the held-out rows, so it needs a --holdout above 0.")
    if table.is_file() and (sys.stderr.isatty() or table.stat().st_size > _SLOW_BYTES):
        print(f"Reading {table}", file=sys.stderr, flush=True)  # before the slow imports

    import jax

    from ..core._proxy import input_names
    from ..io._saving import proxy_dtype

    require_other_file(require_writable(output), table, target_file, derivatives_file)
    require_destinations(plot)
    form = TableForm(encoding, delimiter, decimal, sheet, header)._asdict()
    with noted_warnings() as warnings, using_jax(float64, on_threads=method not in ("ldr", "relu")):
        found = rmjax.tables.fit(
            jax.random.key(seed),
            table,
            target=target_file or target,
            target_column=target if target_file else None,
            method=method,
            inputs=listed(inputs) or None,
            derivatives=derivatives and (derivatives_file or True),
            weights=weights,
            holdout=holdout,
            **form,
        )
        rmjax.save(output, found.proxy)
    record = {
        "method": found.method,
        "inputs": input_names(found.proxy),
        "rows": found.rows,
        "used_derivatives": found.used_derivatives,
        "held_out_rows": len(found.actual),
        "rmse": found.rmse,
        "tail_rmse": found.tail_rmse,
        "r_squared": found.r_squared,
        "output": str(output),
        "seed": seed,
        "dtype": proxy_dtype(found.proxy).name,
        "warnings": warnings,
    }
    report(record, json, _print_fit)
    if plot is not None:
        title = f"Held-out rows: {found.method}"
        figure = rmjax.plots.predicted_against_actual(found.actual, found.predicted, title=title)
        rmjax.plots.save(plot, figure)


def _print_fit(record: Record) -> None:
    labels = "values and derivatives" if record["used_derivatives"] else "values"
    print(f"Fitted: {record['method']}, to the {labels} of {record['rows']:,} rows")
    print(f"Inputs: {textwrap.shorten(', '.join(record['inputs']), 300)}")
    if record["rmse"] is not None:
        explained = "" if record["r_squared"] is None else f", R squared {record['r_squared']:.4f}"
        print(f"On {record['held_out_rows']:,} held-out rows: RMSE {record['rmse']:.4g}{explained}")
    if record["tail_rmse"] is not None:
        print(f"On the outermost rows, held out: RMSE {record['tail_rmse']:.4g}")
    print(f"Saved to {record['output']}")


def predict(
    proxy: Annotated[Path, Argument(help="A proxy that `rmjax fit` or rmjax.save wrote.")],
    table: TableFile,
    greeks: Annotated[
        bool, Option("--greeks", help="Also add the derivatives, as columns called d_<input>.")
    ] = False,
    output: Annotated[
        Path | None, Option(help="The table to write. Without it, the rows are printed as CSV.")
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Add a proxy's value to each row of a table."""
    from ..io._writing import joined, write_delimited
    from ..tables._columns import read_inputs

    require_destinations(None, output)
    if output is not None:
        require_other_file(output, proxy, table)
    form = TableForm(encoding, delimiter, decimal, sheet, header)._asdict()
    with noted_warnings(), ThreadPoolExecutor(1) as pool:
        # Importing JAX takes as long as reading a large table, so both go on at once.
        names, context = _saved_input_names(proxy), contextvars.copy_context()
        reading = pool.submit(context.run, read_inputs, table, names, form) if names else None
        from ..core._proxy import input_names
        from ..io._saving import read_proxy
        from ..tables._fitting import prediction

        with using_jax():
            saved = read_proxy(proxy)
            rows, x = reading.result() if reading else read_inputs(table, input_names(saved), form)
            added, outside = prediction(saved, rows, x, greeks)
        if output is not None:
            rmjax.tables.write(output, rows, added)
            print(f"Wrote {len(rows):,} rows to {output}.")
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            write_delimited(sys.stdout, joined(rows, added, as_text=True))
    if outside is not None:
        count = f"{outside:,} of {len(rows):,}"
        print(f"Rows outside the range of the training inputs: {count}.", file=sys.stderr)


def _saved_input_names(proxy: Path) -> list[str]:
    """From the file's description, without JAX. `read_proxy` reports whatever is wrong with it."""
    import safetensors

    with contextlib.suppress(Exception), safetensors.safe_open(proxy, framework="np") as file:
        return list(map(str, json_format.loads(file.metadata()["description"])["inputs"]))
    return []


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
        Path | None,
        Option(
            help="A mortality table with the columns age, female and male, or age, sex and rate."
            " [default: the 1996 IAM table]"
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
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
    counts: Annotated[
        str | None,
        Option(
            help="The column that says how many policies each row stands for."
            " [default: policy_count or the like]"
        ),
    ] = None,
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
    form = TableForm(encoding, delimiter, decimal, sheet, header)._asdict()
    settings: Record = {
        "scenarios": scenarios,
        "rate": rate,
        "volatility": volatility,
        "seed": seed,
    }
    with noted_warnings() as warnings, using_jax(float64):
        table = rmjax.tables.read(portfolio, expect=COLUMNS, **form)
        if output is not None:
            require_destination(output, len(table))
            require_other_file(output, portfolio, mortality)
        death_rates = None if mortality is None else _read_mortality(mortality)
        contracts = annuities.read_portfolio(table, mortality=death_rates, counts=counts)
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
                jax.random.key(seed), contracts, method, **basis, **choice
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
    counts = count_column(table, counts)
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


def _read_mortality(path: Path) -> "rmjax.annuities.Mortality":
    try:
        return rmjax.annuities.read_mortality(path)
    except rmjax.TableError as error:
        if " --" not in str(error):  # its advice names no option, such as --decimal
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
