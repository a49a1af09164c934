"""`rmjax run`: the risk of a problem, by a method that is chosen by its name."""

import math
import textwrap
import time
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Option

import rmjax

from ..estimators._named import METHODS, Settings
from . import _arguments as arguments
from . import _output as out
from ._arguments import MOST_BUDGET, Float64, Json, Level, Measures, Scenarios, Seconds, Seed
from ._setup import noted_warnings, using_jax

# The default budgets: in general, with a tolerance, and where inner paths are nested in stages.
_BUDGET, _TOLERANCE_BUDGET, _STAGED_BUDGET = 10_000, 1_000_000, 2_000_000


class Tuning(NamedTuple):
    """The options that belong to some of the methods.

    Args:
        levels: Also measure these levels from the same fit, as in 0.95,0.995.
        tolerance: Stop once the capital's standard error is under this share of it.
        degree: The degree, for a method that fits a polynomial. [default: 3 to 6]
        rank: The number of directions that later-ldr learns. [default: 3 to 10]
        width: The number of units in later-relu's network. [default: 100]
        iterations: The most iterations of later-ldr or later-relu. [default: 200]
        inner: The inner paths in each scenario, for nested and two-stage.
        pilot: The inner paths in the first stage of two-stage or now-lstm.
        margin: The share of scenarios beyond the tail that two-stage refines.
    """

    levels: list[str] | None = None
    tolerance: float | None = None
    seconds: Seconds = None
    measure: Measures = None
    degree: int | None = None
    rank: int | None = None
    width: int | None = None
    iterations: int | None = None
    inner: int | None = None
    pilot: Annotated[int | None, Option(min=1)] = None
    margin: Annotated[float | None, Option(min=0)] = None


def run(
    problem: str,
    *,
    method: Annotated[str, Option(help=f"One of {', '.join(METHODS)}.")] = "auto",
    budget: int | None = None,
    level: Level = 0.99,
    tuning: Tuning,
    years: Annotated[int, Option(min=0)] = 0,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Path | None = None,
    output: Path | None = None,
    given: Scenarios,
) -> None:
    """Estimate the value at risk and expected shortfall of a problem.

    Args:
        problem: A problem from `rmjax list`, or file.py:name for one of your own.
        budget: The most evaluations of the payoff to spend. [default: for auto about a second's
            worth, and otherwise 10,000; with --tolerance 1,000,000; for gmwb and gmmb 2,000,000]
        years: Also show the risk of this many yearly changes in value.
        plot: Plot the loss distribution to a PNG, PDF or SVG file.
        output: Write the given scenarios to this table, with the value of each.
    """
    expected = "--levels takes numbers strictly between 0 and 1, as in 0.95,0.995 (99% is 0.99)"
    levels = arguments.numbers(tuning.levels, expected, lambda x: 0 < x < 1)
    options = tuning._asdict() | {"levels": levels}
    options = {name: x for name, x in options.items() if x not in (None, [])}
    require_options(method, options, budget, level, years)
    of_table = given.rows._asdict() | given.form._asdict() | {"columns": given.columns}
    for flag in arguments.given_options(**of_table, inner_shape=given.inner_shape):
        if given.scenarios is None:
            raise ValueError(f"{flag} goes with --scenarios.")
    if given.batched and given.inner_shape is None:
        raise ValueError("--batched describes a function inner, and goes with --inner-shape.")
    out.require_destinations(plot)

    import jax
    import numpy as np

    from ..core._problem import driver_dtype, given_count
    from ..core._tail import warn_of_low_level

    with noted_warnings() as warnings, using_jax(float64):
        for each in (level, *levels):
            warn_of_low_level(each)
        if given.scenarios is None:
            model, table, state = arguments.load_problem(problem), None, None
        else:
            from ._scenarios import given_problem

            model, table, state = given_problem(problem, given)
        _require_suitable(model, years, output)
        budget = budget or _default_budget(model, method, options)
        if options.pop("measure", None):
            options["measures"] = arguments.load_measures(tuning.measure)
        start, key = time.perf_counter(), jax.random.key(seed)
        estimator, settings = METHODS[method].build(model, budget // model.cost, level, **options)
        risk = estimator(key, model)
        record = _estimate_record(risk)
        if years and risk.proxy is not None:
            changes = rmjax.value_changes(key, model, risk.proxy, years=years, level=level)
            record["value_changes"] = [out.figures(change) for change in changes]
    if "fit" in risk.diagnostics:
        settings["proxy"] = risk.diagnostics["fit"]
    record |= {"problem": problem, "method": method, "settings": settings, "level": level}
    record |= {"given_scenarios": given_count(model), "columns": state}
    record |= out.run_record(seed, driver_dtype(model), warnings, start)
    record["budget"] = risk.evaluations if tuning.seconds else budget
    out.report(record, json, _print_estimate)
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
    arguments.require_one(seconds=seconds, budget=budget)
    arguments.require_one(seconds=seconds, tolerance=tolerance)
    if budget is not None and not 2 <= budget <= MOST_BUDGET:
        raise ValueError(f"--budget must lie between 2 and {MOST_BUDGET:,}; got {budget:,}.")
    if years and not method.startswith(("later-", "auto")):
        raise ValueError("--years needs a value at every date: use auto or a later- method.")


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


def _estimate_record(risk: "rmjax.Risk") -> out.Record:
    fit = risk.diagnostics.get("report") or getattr(risk.proxy, "report", None)
    if fit is not None:
        names = {"converged": bool, "iterations": int, "loss": float, "coefficients": int}
        fit = {name: kind(getattr(fit, name)) for name, kind in names.items()}
    drawn = None if risk.losses is None else len(risk.losses)
    return out.risk_record(risk) | {
        "levels": [out.risk_record(each) for each in risk.levels.values()],
        "evaluations": risk.evaluations,
        "gradient_evaluations": risk.diagnostics.get("gradient_evaluations", 0),
        "scenarios": risk.diagnostics.get("scenarios", drawn),
        "fit": fit,
    }


def _print_estimate(record: out.Record) -> None:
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
    print(f"{record['evaluations']:,} evaluations ({gradients}), {out.run_text(record)}")


def _print_figures(record: out.Record) -> None:
    """A group of rows for each level. Only the first has the mean and the yearly changes."""
    changes, errors = record.get("value_changes", []), record["standard_errors"]
    figures = [record[name] for name in out.figure_labels(record["level"])]
    number, units = out.number_format(figures), 10 ** out.decimals_for(figures)
    rows: list[list[str]] = []
    for place, at_level in enumerate(record["levels"] or [record]):
        labels = out.figure_labels(at_level["level"])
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
    out.print_table(headers + [f"Change, year {t + 1}" for t in range(len(changes))], rows)
