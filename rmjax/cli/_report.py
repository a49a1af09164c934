"""`rmjax report`: the solvency capital, what drives it and the proxy's validation, in one file."""

import dataclasses
import hashlib
import shlex
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rmjax

from . import _arguments, _output
from ._arguments import Float64, Json, Level, Seconds, Seed, load_defined, load_problem
from ._output import Record, percent, print_table, risk_record, run_record, run_text
from ._run import require_options
from ._setup import noted_warnings, using_jax

_OWN = "[default: {}, if the problem's file has it]"
_UNNAMED = 'No factors were named. To name them, define factors = {"equity": [0], "rates": [1, 2]}.'
_NO_DRIVERS = (
    "The risk factors and the ruin scenario are left out. They need normal drivers that can be held"
    " at 0, and this model draws from keys or was given its scenarios."
)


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
        float, Option(help="The error that the proxy's capital may have, as a share.")
    ] = 0.015,
    scenario_tolerance: Annotated[
        float, Option(help="The error in scenarios, as a share of the capital.")
    ] = 0.1,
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
        if not 0 < share < 1:
            raise ValueError(f"--{name}-tolerance is a share (2% is 0.02); got {share:g}.")
    criteria: Record = {"tolerance": validation_tolerance, "scenario_tolerance": scenario_tolerance}

    import jax

    from ..analysis._factors import masks_if_any
    from ..core._problem import driver_dtype
    from ..core._tail import warn_of_low_level
    from ._page import figure_rows, write_page

    with noted_warnings() as warnings, using_jax(float64):
        warn_of_low_level(level)
        model, began = load_problem(problem), time.perf_counter()
        today, value = load_defined(problem, "today", today)
        factors, named = load_defined(problem, "factors", factors)
        masks = masks_if_any(model, named) if masks_if_any(model, None) else None
        earlier = None if start is None else rmjax.load(start)
        paths = [Path(x) for x in [*_arguments.USER_MODULES, start] if x is not None]
        files = {str(x): hashlib.sha256(x.read_bytes()).hexdigest() for x in paths}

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
    record = risk_record(risk) | _plain(risk, "today", "solvency_capital")
    record |= {
        "explanation": why and _explanation_record(why),
        "note": _NO_DRIVERS if why is None else _UNNAMED if named is None else None,
        "validation": _plain(check, "passed", "outcome", "evaluations", "criteria", "capital"),
        "evaluations": risk.evaluations,
        "plan": risk.plan and dataclasses.asdict(risk.plan),
        "problem": problem,
        "sources": {"today": today, "factors": factors, "start": start and str(start)},
        "files": files,
        "command": shlex.join(["rmjax", *sys.argv[1:]]),
        "output": str(output),
    }
    record |= run_record(seed, driver_dtype(model), warnings, began)
    write_page(output, record, risk, why, check, timed=seconds is not None)
    _output.report(record, json, lambda record: _print_summary(record, figure_rows(risk)))


def _plain(result: Any, *names: str) -> Any:
    """A result's named fields, or a named tuple or an array, as JSON can hold it."""
    import numpy as np

    if names or hasattr(result, "_fields"):
        result = {name: getattr(result, name) for name in names or result._fields}
    if isinstance(result, dict):
        return {name: _plain(x) for name, x in result.items()}
    return np.ravel(result).tolist() if np.ndim(result) else np.asarray(result).item()


def _explanation_record(why: "rmjax.Explanation") -> Record:
    from ..estimators.engine._states import named_numbers

    record: Record = _plain(why, "base", "total", "diversification", "evaluations")
    record["factors"] = {
        name: _plain({"drivers": x, "standalone": why.standalone[name], "share": why.shares[name]})
        for name, x in why.factors.items()
    }
    record["ruins"] = [_plain(x._replace(state=named_numbers(x.state))) for x in why.ruins]
    return record | {"base_state": named_numbers(why.base_state)}


def _print_summary(record: Record, figures: Sequence[Sequence[str]]) -> None:
    print(f"{record['problem']} at {percent(record['level'])}")
    print_table(["", "Estimate ± standard error"], (row[:2] for row in figures))
    if record["today"] is None:
        print("There is no solvency capital without today's value. Give --today.")
    if record["note"]:
        print(record["note"])
    print(f"Validation: {record['validation']['outcome']}")
    print(f"Wrote {record['output']}, {run_text(record)}")
