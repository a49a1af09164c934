"""`rmjax compare`."""

import contextlib
import logging
import math
from pathlib import Path
from typing import Annotated

import typer

import rmjax

from ..estimators._named import ALIASES, METHODS
from ._loading import load_function, load_problem
from ._options import Float64, Json, Level, Seed

_USUAL = "estimate,nested,jackknife,sequential,multilevel,screened"
_USUAL += ",now-kernel,now-neighbours,now-adaptive"
_MEASURES = "mean", "value_at_risk", "expected_shortfall", "capital", "loss_probability"


def compare(
    problems: Annotated[
        list[str], typer.Argument(help="Problems from `rmjax list`, or file.py:name for your own.")
    ],
    method: Annotated[
        list[str] | None,
        typer.Option(
            "--method",
            "--methods",
            "--estimator",
            help="A method from `rmjax list`, or file.py:name for your own. Repeat the option, or"
            " separate several by commas. [default: estimate, nested and the seven rivals]",
        ),
    ] = None,
    budget: Annotated[
        list[str] | None,
        typer.Option(
            "--budget",
            "--budgets",
            help="The most evaluations of one run. Give several as in 1e4,1e5. [default: 10000]",
        ),
    ] = None,
    seconds: Annotated[
        list[str] | None,
        typer.Option(
            help="The warm time of one run, in place of --budget. Give several as in 0.5,2."
        ),
    ] = None,
    repetitions: Annotated[
        int, typer.Option(min=1, help="The number of runs of each method, problem and budget.")
    ] = 20,
    level: Level = 0.99,
    threshold: Annotated[
        float | None, typer.Option(help="Also judge the probability of a loss beyond this.")
    ] = None,
    measure: Annotated[
        str | None,
        typer.Option(help=f"The figure to show: {', '.join(_MEASURES)}. [default: the shortfall]"),
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(help="Save every run in this folder, and resume from it.")
    ] = None,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            help="Write the results to a .csv, .md, .tex, .png or .pdf file. Repeat the option"
            " for several."
        ),
    ] = None,
    cold: Annotated[
        bool, typer.Option("--cold", help="Compile anew for each method, problem and budget.")
    ] = False,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
) -> None:
    """Measure the errors and costs of several methods, on problems whose answers are known."""
    methods = [name.strip() for text in method or [_USUAL] for name in text.split(",")]
    for name in methods:
        if ":" not in name and name not in METHODS | ALIASES:
            known = ", ".join([*ALIASES, *METHODS])
            raise ValueError(f"Unknown method {name!r}. Give file.py:name, or one of: {known}.")
    budgets = [_budget(part, text) for text in budget or ["10000"] for part in text.split(",")]
    if seconds and budget:
        raise ValueError("Give --budget or --seconds, not both.")
    times = [_seconds(part) for text in seconds or [] for part in text.split(",")]
    if measure not in (None, *_MEASURES):
        raise ValueError(f"Unknown measure {measure!r}. Choose from: {', '.join(_MEASURES)}.")
    if measure == "loss_probability" and threshold is None:
        raise ValueError("--measure loss_probability needs --threshold.")

    import jax

    from ..analysis.comparison._result import require_destination
    from ._output import print_json
    from ._setup import versions, working

    for path in output or []:
        require_destination(path)
    if cold:
        jax.config.update("jax_enable_compilation_cache", False)
    with working(float64) as messages:
        # Watched work pauses to report, which would slow the very runs that are being timed.
        logging.getLogger("rmjax.progress").setLevel(logging.WARNING)
        ready_made = rmjax.problems.names()
        result = rmjax.compare(
            jax.random.key(seed),
            {name: name if name in ready_made else load_problem(name) for name in problems},
            {name: load_function(name) if ":" in name else name for name in methods},
            budgets,
            repetitions,
            level=level,
            threshold=threshold,
            folder=folder,
            cold=cold,
            seconds=times or None,
        )
    shown = measure or (None if threshold is None else "loss_probability")
    if json:
        print_json(
            {"records": result.records(measure), "warnings": messages, "versions": versions()}
        )
    else:
        print(result.table(shown), end="")
        if len(result.truths) > 1:
            print(f"\n{result.leaderboard(shown)}", end="")
    for path in output or []:
        result.write(path, measure if path.suffix.lower() == ".csv" else shown)


def _seconds(part: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(part) < math.inf:
            return float(part)
    raise ValueError(f"--seconds takes positive numbers, such as 2 or 0.5,2; got {part}.")


def _budget(part: str, whole: str) -> int:
    try:
        number = float(part)
    except ValueError:
        number = 0
    if not (2 <= number < 2**31 and number.is_integer()) or part.startswith("0"):
        raise ValueError(
            f"--budget takes whole numbers from 2 to {2**31 - 1:,}, such as 10000 or 1e4,1e5. A"
            f" comma separates two budgets; got {whole}."
        )
    return int(number)
