"""`rmjax run`: the risk of a problem, by a method that is chosen by its name."""

import math
import re
import textwrap
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rmjax

from ..estimators._named import METHODS, Settings
from ._arguments import (
    MOST_BUDGET,
    NO_FORM,
    Float64,
    Json,
    Level,
    LossPlot,
    Measures,
    Pool,
    Seconds,
    Seed,
    TableForm,
    Unweighted,
    Where,
    chosen_weights,
    listed,
    load_measures,
    load_problem,
    numbers,
    pairs,
)
from ._output import (
    Record,
    decimals_for,
    figure_labels,
    number_format,
    print_table,
    report,
    require_destinations,
    risk_record,
    run_record,
    run_text,
)
from ._setup import noted_warnings, using_jax

# The default budgets: in general, with a tolerance, and where inner paths are nested in stages.
_BUDGET, _TOLERANCE_BUDGET, _STAGED_BUDGET = 10_000, 1_000_000, 2_000_000


def run(
    problem: Annotated[
        str, Argument(help="A problem from `rmjax list`, or file.py:name for one of your own.")
    ],
    method: Annotated[
        str, Option(help=f"The method of estimation: {', '.join(METHODS)}.")
    ] = "auto",
    budget: Annotated[
        int | None,
        Option(
            help="The most evaluations of the payoff to spend. [default: for auto about a"
            " second's worth, and otherwise 10,000; with --tolerance 1,000,000; for gmwb and gmmb"
            " 2,000,000]"
        ),
    ] = None,
    level: Level = 0.99,
    levels: Annotated[
        list[str] | None,
        Option(help="Also measure these levels from the same fit, as in 0.95,0.995."),
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(help="Stop once the capital's standard error is under this share of it."),
    ] = None,
    seconds: Seconds = None,
    seed: Seed = 0,
    degree: Annotated[
        int | None,
        Option(help="The degree, for a method that fits a polynomial. [default: 3 to 6]"),
    ] = None,
    rank: Annotated[
        int | None,
        Option(help="The number of directions that later-ldr learns. [default: 3 to 10]"),
    ] = None,
    width: Annotated[
        int | None, Option(help="The number of units in later-relu's network. [default: 100]")
    ] = None,
    iterations: Annotated[
        int | None, Option(help="The most iterations of later-ldr or later-relu. [default: 200]")
    ] = None,
    inner: Annotated[
        int | None, Option(help="The inner paths in each scenario, for nested and two-stage.")
    ] = None,
    pilot: Annotated[
        int | None,
        Option(min=1, help="The inner paths in the first stage of two-stage or now-lstm."),
    ] = None,
    margin: Annotated[
        float | None,
        Option(min=0, help="The share of scenarios beyond the tail that two-stage refines."),
    ] = None,
    years: Annotated[
        int, Option(min=0, help="Also show the risk of this many yearly changes in value.")
    ] = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: LossPlot = None,
    scenarios: Annotated[
        Path | None, Option(help="A table whose rows are the states at the horizon.")
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option(
            help="The columns of that table that make the state, in order. [default: all numbers"
            " but ids]"
        ),
    ] = None,
    weights: Annotated[
        str | None, Option(help="The column of that table that holds the probabilities.")
    ] = None,
    inner_shape: Annotated[
        str | None,
        Option(
            help="The shape of z, if PROBLEM names a function inner(state, z) that values the"
            " given scenarios."
        ),
    ] = None,
    batched: Annotated[
        bool, Option("--batched", help="Call that function with NumPy arrays of many rows.")
    ] = False,
    output: Annotated[
        Path | None, Option(help="Write the given scenarios to this table, with the value of each.")
    ] = None,
    form: TableForm = NO_FORM,
    measures: Measures = None,
    unweighted: Unweighted = False,
    where: Where = None,
    pool: Pool = False,
) -> None:
    """Estimate the value at risk and expected shortfall of a problem."""
    expected = "--levels takes numbers strictly between 0 and 1, as in 0.95,0.995 (99% is 0.99)"
    given: Settings = {
        "degree": degree,
        "rank": rank,
        "width": width,
        "iterations": iterations,
        "inner": inner,
        "pilot": pilot,
        "margin": margin,
        "levels": numbers(levels, expected, lambda x: 0 < x < 1) or None,
        "tolerance": tolerance,
        "seconds": seconds,
        "measure": listed(measures) or None,
    }
    options = {name: value for name, value in given.items() if value is not None}
    require_options(method, options, budget, level, years)
    mass, chosen = chosen_weights(weights, unweighted), pairs(where, "--where", "Year=5")
    of_table: Record = {
        "columns": columns,
        "weights": weights,
        "inner_shape": inner_shape,
        "where": where,
    }
    of_table |= {"unweighted": unweighted, "pool": pool, **form._asdict()}
    stray = [name for name, x in of_table.items() if x not in (None, []) and x is not False]
    if scenarios is None and stray:
        raise ValueError(f"--{stray[0].replace('_', '-')} goes with --scenarios.")
    if batched and inner_shape is None:
        raise ValueError("--batched describes a function inner, and goes with --inner-shape.")
    shape = _shape(inner_shape)
    require_destinations(plot)

    import jax
    import numpy as np

    from ..core._problem import driver_dtype, given_count
    from ..core._tail import warn_of_low_level

    with noted_warnings() as warnings, using_jax(float64):
        for each in (level, *options.get("levels", ())):
            warn_of_low_level(each)
        table = state = None
        if scenarios is None:
            model = load_problem(problem)
        else:
            from ..tables._scenarios import rows_where
            from ._scenarios import Meaning, given_problem

            table = rmjax.tables.read(scenarios, expect=listed(columns), **form._asdict())
            table = rows_where(table, chosen)
            meaning = Meaning(listed(columns), mass, list(chosen), pool)
            model, state = given_problem(problem, table, meaning, shape, batched)
        _require_suitable(model, years, output)
        budget = budget or _default_budget(model, method, options)
        calls = budget // model.cost
        settings = METHODS[method].defaults(model, calls, level, options) | options
        further = {"measures": load_measures(settings.pop("measure"))} if measures else {}
        start, key = time.perf_counter(), jax.random.key(seed)
        risk = METHODS[method].build(calls, level, **settings, **further)(key, model)
        record = _estimate_record(risk)
        if years and risk.proxy is not None:
            changes = rmjax.value_changes(key, model, risk.proxy, years=years, level=level)
            record["value_changes"] = [
                {name: float(getattr(x, name)) for name in figure_labels(level)} for x in changes
            ]
    if "fit" in risk.diagnostics:
        settings["proxy"] = risk.diagnostics["fit"]
    record |= {
        "given_scenarios": given_count(model),
        "problem": problem,
        "method": method,
        "budget": budget if seconds is None else risk.evaluations,
        "level": level,
        "settings": settings,
        "columns": state,
    }
    report(record | run_record(seed, driver_dtype(model), warnings, start), json, _print_estimate)
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(risk, title=f"{problem}, {method}"))
    if output is not None:
        if record["scenarios"] != record["given_scenarios"]:
            raise ValueError(
                f"{output} was not written, since {method} did not value each given scenario. Use"
                " the default method, or a larger budget."
            )
        rows = {"scenario": 1 + np.arange(record["scenarios"])} if table is None else table
        rmjax.tables.write(output, rows, {"value": np.asarray(risk.losses)})


def require_options(
    method: str, options: Settings, budget: int | None, level: float, years: int
) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from: {', '.join(METHODS)}.")
    for name in options.keys() - METHODS[method].options:
        users = ", ".join(key for key, entry in METHODS.items() if name in entry.options)
        raise ValueError(f"--{name} does not apply to {method}; it belongs to {users}.")
    if not 0 < level < 1:
        raise ValueError(f"--level must lie strictly between 0 and 1 (99% is 0.99); got {level:g}.")
    tolerance, seconds = options.get("tolerance"), options.get("seconds")
    if tolerance is not None and not 0 < tolerance < 1:
        raise ValueError(f"--tolerance is a share of the capital (1% is 0.01); got {tolerance:g}.")
    if seconds is not None and not 0 < seconds < math.inf:
        raise ValueError(f"--seconds must be a positive number; got {seconds:g}.")
    if seconds is not None and (budget is not None or tolerance is not None):
        raise ValueError("--seconds takes the place of --budget and --tolerance. Give only one.")
    if budget is not None and not 2 <= budget <= MOST_BUDGET:
        raise ValueError(f"--budget must lie between 2 and {MOST_BUDGET:,}; got {budget:,}.")
    if years and not method.startswith(("later-", "auto")):
        raise ValueError("--years needs a value at every date: use auto or a later- method.")


def _shape(text: str | None) -> tuple[int, ...] | None:
    if text is not None and not re.fullmatch(r"\d+(\s*[,x]\s*\d+)*", text):
        raise ValueError(f"--inner-shape takes whole numbers, as in 12 or 40,3; got {text!r}.")
    return None if text is None else tuple(map(int, re.findall(r"\d+", text)))


def _require_suitable(problem: "rmjax.Problem", years: int, output: Path | None) -> None:
    """Whether the problem can give what `--years` and `--output` ask for."""
    from ..core._problem import given_count, path_factors
    from ..estimators.methods._stages import needs_stages

    dates = problem.dimension // factors if (factors := path_factors(problem)) else 0
    if years > dates:
        raise ValueError(f"--years is {years}, but the problem's drivers have {dates} dates.")
    if years and needs_stages(problem):
        raise ValueError("--years needs a proxy of all the drivers, and this problem has too many.")
    if output is not None:
        from ..io._writing import require_destination

        if (count := given_count(problem)) is None:
            raise ValueError("--output holds the values of given scenarios; give --scenarios too.")
        require_destination(output, count)


def _default_budget(problem: "rmjax.Problem", method: str, options: Settings) -> int:
    from ..estimators.engine._plan import default_budget
    from ..estimators.methods._stages import needs_stages

    if needs_stages(problem) and METHODS[method].nests:
        return _STAGED_BUDGET
    if "tolerance" in options:
        return _TOLERANCE_BUDGET
    return default_budget(problem) if method == "auto" else _BUDGET


def _estimate_record(risk: "rmjax.Risk") -> Record:
    fit = risk.diagnostics.get("report") or getattr(risk.proxy, "report", None)
    if fit is not None:
        fit = {
            "converged": bool(fit.converged),
            "iterations": int(fit.iterations),
            "loss": float(fit.loss),
            "coefficients": fit.coefficients,
        }
    drawn = None if risk.losses is None else len(risk.losses)
    return risk_record(risk) | {
        "levels": [risk_record(each) for each in risk.levels.values()],
        "evaluations": risk.evaluations,
        "gradient_evaluations": risk.diagnostics.get("gradient_evaluations", 0),
        "scenarios": risk.diagnostics.get("scenarios", drawn),
        "fit": fit,
    }


def _print_estimate(record: Record) -> None:
    settings = [f"{name} {x}" for name, x in record["settings"].items() if name != "levels"]
    print(f"{record['problem']}: {', '.join([record['method'], *settings])}")
    if record["columns"]:
        print(f"State: {textwrap.shorten(', '.join(record['columns']), 300)}")
    _print_figures(record)
    if (count := record["scenarios"]) and count == record["given_scenarios"]:
        print(f"Measured on the {count:,} given scenarios")
    elif count:
        print(f"Measured on {count:,} drawn outer scenarios")
    gradients = f"{record['gradient_evaluations']:,} with a gradient"
    print(f"{record['evaluations']:,} evaluations ({gradients}), {run_text(record)}")


def _print_figures(record: Record) -> None:
    """A group of rows for each level. Only the first has the mean and the yearly changes."""
    changes, errors = record.get("value_changes", []), record["standard_errors"]
    figures = [record[name] for name in figure_labels(record["level"])]
    number, units = number_format(figures), 10 ** decimals_for(figures)
    rows: list[list[str]] = []
    for place, at_level in enumerate(record["levels"] or [record]):
        labels = figure_labels(at_level["level"])
        if place:
            rows.append([])
            del labels["mean"]
        for name, label in labels.items():
            cells = [at_level[name]]
            if errors:  # rounded up, so that a small error does not show as none
                error = at_level["standard_errors"][name]
                cells.append(math.ceil(error * units) / units if math.isfinite(error) else error)
            cells += [change[name] for change in changes if not place]
            rows.append([label, *map(number, cells)])
        if interval := at_level["interval"]:
            rows.append(["95% interval of the shortfall", " to ".join(map(number, interval))])
    for name, value in record["measures"].items():  # each may have a unit of its own
        rows.append([name, f"{value:z,.6g}", f"{errors[name]:,.2g}"])
    headers = ["", "At the horizon", "Standard error"] if errors else ["", "At the horizon"]
    print_table(headers + [f"Change, year {t + 1}" for t in range(len(changes))], rows)
