"""`rmjax report`: the solvency capital, what drives it and the proxy's validation, in one file."""

import dataclasses
import hashlib
import shlex
import sys
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rmjax

from . import _output
from ._arguments import (
    USER_MODULES,
    Float64,
    Json,
    Level,
    Seconds,
    Seed,
    load_defined,
    load_problem,
)
from ._output import Record, percent, print_table, risk_record, run_record, run_text
from ._run import require_options
from ._setup import noted_warnings, using_jax

_OWN = "[default: {}, if the problem's file has it]"


def report(
    problem: Annotated[
        str, Argument(help="The model: file.py:name, or a problem from `rmjax list`.")
    ],
    output: Annotated[Path, Option(help="The HTML file to write.")],
    today: Annotated[
        str | None,
        Option(
            help="Today's value of the loss: a number, or the name of a number or of a problem"
            f" whose mean it is, in the problem's file or as file.py:name. {_OWN.format('today')}"
        ),
    ] = None,
    factors: Annotated[
        str | None,
        Option(
            help="The name of a dictionary from each risk factor to its outer drivers, in the"
            f" problem's file or as file.py:name. {_OWN.format('factors')}"
        ),
    ] = None,
    level: Level = 0.995,
    budget: Annotated[
        int | None,
        Option(
            help="The most evaluations for the figures. The factors and the validation spend"
            " their own. [default: about a second's worth]"
        ),
    ] = None,
    seconds: Seconds = None,
    validation_budget: Annotated[
        int | None, Option(min=1, help="The most evaluations for the validation.")
    ] = None,
    validation_tolerance: Annotated[
        float | None,
        Option(help="The error that the proxy's capital may have, as a share. [default: 0.015]"),
    ] = None,
    scenario_tolerance: Annotated[
        float | None,
        Option(help="The error in scenarios, as a share of the capital. [default: 0.1]"),
    ] = None,
    start: Annotated[Path | None, Option(help="Start from the risk in this file.")] = None,
    save: Annotated[Path | None, Option(help="Save the risk to this file, for --start.")] = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
) -> None:
    """Write a solvency report: the capital, its risk factors, and a validation of the proxy."""
    require_options("auto", {"seconds": seconds}, budget, level, years=0)
    if output.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is an HTML file, so end --output in .html; got {output}.")
    for name, share in ("validation", validation_tolerance), ("scenario", scenario_tolerance):
        if share is not None and not 0 < share < 1:
            raise ValueError(f"--{name}-tolerance is a share (2% is 0.02); got {share:g}.")
    limits = {"tolerance": validation_tolerance, "scenario_tolerance": scenario_tolerance}
    criteria: Record = {name: x for name, x in limits.items() if x is not None}

    import jax

    from ..core._problem import driver_dtype
    from ..core._tail import warn_of_low_level
    from ._page import write_page

    with noted_warnings() as warnings, using_jax(float64):
        warn_of_low_level(level)
        model, began = load_problem(problem), time.perf_counter()
        today, value = load_defined(problem, "today", today)
        factors, named = load_defined(problem, "factors", factors)
        masks, note = _checked_factors(model, named)
        earlier = None if start is None else rmjax.load(start)
        files = {str(x): _digest(Path(x)) for x in [*USER_MODULES, start] if x is not None}

        key = jax.random.key(seed)
        risk = rmjax.estimate(
            key, model, budget=budget, level=level, seconds=seconds, today=value, start=earlier
        )
        if save is not None:
            rmjax.save(save, risk)
        explaining, validating = jax.random.split(jax.random.fold_in(key, 2**31))
        why = masks and rmjax.explain(explaining, model, risk, factors=masks)
        check = rmjax.validate(
            validating, model, risk, factors=masks, budget=validation_budget, **criteria
        )
    record = risk_record(risk) | {
        "today": None if risk.today is None else float(risk.today),
        "solvency_capital": None if (capital := risk.solvency_capital) is None else float(capital),
        "explanation": why and _explanation_record(why),
        "note": note,
        "validation": _validation_record(check),
        "evaluations": risk.evaluations,
        "plan": risk.plan and dataclasses.asdict(risk.plan),
        "problem": problem,
        "sources": {"today": today, "factors": factors, "start": start and str(start)},
        "files": files,
        "command": shlex.join(["rmjax", *sys.argv[1:]]),
        "output": str(output),
    }
    record |= run_record(seed, driver_dtype(model), warnings, began)
    write_page(output, record, risk, check, timed=seconds is not None)
    _output.report(record, json, _print_summary)


def _checked_factors(problem: "rmjax.Problem", named: Any) -> tuple[Any, str | None]:
    """The factors as masks, and what the reader should know if they are not the user's own."""
    from ..analysis._factors import factor_masks
    from ..core._problem import given_count

    if problem.keyed or given_count(problem) is not None:
        source = "draws its scenarios from keys" if problem.keyed else "was given its scenarios"
        return None, (
            "The risk factors and the ruin scenario are left out. They need normal drivers that can"
            f" be held at 0, and this model {source}."
        )
    if named is not None:
        return factor_masks(problem, named), None
    note = 'No factors were named. To name them, define factors = {"equity": [0], "rates": [1, 2]}.'
    try:
        return factor_masks(problem, None), note
    except ValueError:  # there are too many drivers for each to be a factor
        return factor_masks(problem, {"all drivers": slice(None)}), note


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _figure(estimate: "rmjax.Estimate") -> Record:
    return {name: float(x) for name, x in estimate._asdict().items()}


def _named_numbers(state: Any) -> dict[str, float]:
    """Each number of a state, under a name such as `rates[2]`."""
    import jax
    import numpy as np

    found = {}
    for path, leaf in jax.tree.leaves_with_path(state):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"state{jax.tree_util.keystr(path)}"
        for index, x in np.ndenumerate(np.asarray(leaf)):
            found[f"{name}{list(index) or ''}"] = float(x)
    return found


def _explanation_record(why: "rmjax.Explanation") -> Record:
    record: Record = {x: _figure(getattr(why, x)) for x in ("base", "total", "diversification")}
    record["factors"] = {
        name: {
            "drivers": list(map(int, drivers)),
            "standalone": _figure(why.standalone[name]),
            "share": _figure(why.shares[name]),
        }
        for name, drivers in why.factors.items()
    }
    record["ruins"] = [
        {
            "drivers": ruin.drivers.ravel().tolist(),
            "standard_errors": ruin.standard_errors.ravel().tolist(),
            "state": _named_numbers(ruin.state),
            "density": float(ruin.density),
        }
        for ruin in why.ruins
    ]
    return record | {"base_state": _named_numbers(why.base_state), "evaluations": why.evaluations}


def _validation_record(check: "rmjax.Validation") -> Record:
    record = {name: getattr(check, name) for name in ("passed", "outcome", "evaluations")}
    criteria = {name: x._asdict() for name, x in check.criteria.items()}
    return record | {"criteria": criteria, "capital": _figure(check.capital)}


def _print_summary(record: Record) -> None:
    from ._page import figure_rows

    print(f"{record['problem']} at {percent(record['level'])}")
    print_table(["", "Estimate ± standard error"], (row[:2] for row in figure_rows(record)))
    if record["today"] is None:
        print("There is no solvency capital without today's value. Give --today.")
    if record["note"]:
        print(record["note"])
    print(f"Validation: {record['validation']['outcome']}")
    print(f"Wrote {record['output']}, {run_text(record)}")
