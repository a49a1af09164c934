"""`rmjax compare`: the errors and costs of several methods."""

import logging
import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rmjax

from ..estimators._named import ALIASES, METHODS
from ._arguments import (
    MOST_BUDGET,
    Float64,
    Json,
    Level,
    Seed,
    listed,
    load_function,
    load_problem,
    numbers,
)
from ._output import Record, report
from ._setup import PROGRESS, noted_warnings, using_jax

_RIVALS = "jackknife,sequential,multilevel,screened,now-kernel,now-neighbours,now-adaptive"
_MEASURES = "mean", "value_at_risk", "expected_shortfall", "capital", "loss_probability"


def compare(
    problems: Annotated[
        list[str], Argument(help="Problems from `rmjax list`, or file.py:name for your own.")
    ],
    method: Annotated[
        list[str] | None,
        Option(
            "--method",
            "--methods",
            "--estimator",
            help="A method from `rmjax list`, or file.py:name for your own. Repeat the option, or"
            " separate several by commas. [default: estimate, nested and the seven rivals]",
        ),
    ] = None,
    budget: Annotated[
        list[str] | None,
        Option(
            "--budget",
            "--budgets",
            help="The most evaluations of one run. Give several as in 1e4,1e5. [default: 10000]",
        ),
    ] = None,
    seconds: Annotated[
        list[str] | None,
        Option(help="The warm time of one run, in place of --budget. Give several as in 0.5,2."),
    ] = None,
    repetitions: Annotated[
        int, Option(min=1, help="The number of runs of each method, problem and budget.")
    ] = 20,
    level: Level = 0.99,
    threshold: Annotated[
        float | None, Option(help="Also judge the probability of a loss beyond this.")
    ] = None,
    measure: Annotated[
        str | None,
        Option(help=f"The figure to show: {', '.join(_MEASURES)}. [default: the shortfall]"),
    ] = None,
    folder: Annotated[
        Path | None, Option(help="Save every run in this folder, and resume from it.")
    ] = None,
    output: Annotated[
        list[Path] | None,
        Option(
            help="Write the results to a .csv, .md, .tex, .png or .pdf file. Repeat the option"
            " for several."
        ),
    ] = None,
    cold: Annotated[
        bool, Option("--cold", help="Compile anew for each method, problem and budget.")
    ] = False,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
) -> None:
    """Measure the errors and costs of several methods, on problems whose answers are known."""
    methods = listed(method or ["estimate", "nested", _RIVALS])
    for name in methods:
        if ":" not in name and name not in METHODS | ALIASES:
            known = ", ".join([*ALIASES, *METHODS])
            raise ValueError(f"Unknown method {name!r}. Give file.py:name, or one of: {known}.")
    if seconds and budget:
        raise ValueError("Give --budget or --seconds, not both.")
    budgets = numbers(
        budget or "10000",
        f"--budget takes whole numbers from 2 to {MOST_BUDGET:,}, such as 10000 or 1e4,1e5. A"
        " comma separates two budgets",
        lambda x: 2 <= x <= MOST_BUDGET and x.is_integer(),
    )
    expected = "--seconds takes positive numbers, such as 2 or 0.5,2"
    times = numbers(seconds, expected, lambda x: 0 < x < math.inf)
    if measure not in (None, *_MEASURES):
        raise ValueError(f"Unknown measure {measure!r}. Choose from: {', '.join(_MEASURES)}.")
    if measure == "loss_probability" and threshold is None:
        raise ValueError("--measure loss_probability needs --threshold.")

    import jax

    from ..analysis._comparison import require_comparison_destination

    for path in output or []:
        require_comparison_destination(path)
    if cold:
        jax.config.update("jax_enable_compilation_cache", False)
    with noted_warnings() as warnings, using_jax(float64):
        # Watched work pauses to report, which would slow the very runs that are being timed.
        PROGRESS.setLevel(logging.WARNING)
        ready_made = rmjax.problems.names()
        result = rmjax.compare(
            jax.random.key(seed),
            {name: name if name in ready_made else load_problem(name) for name in problems},
            {name: load_function(name) if ":" in name else name for name in methods},
            list(map(int, budgets)),
            repetitions,
            level=level,
            threshold=threshold,
            folder=folder,
            cold=cold,
            seconds=times or None,
        )
    shown = measure or (None if threshold is None else "loss_probability")

    def print_tables(_: Record) -> None:
        print(result.table(shown), end="")
        if len(result.truths) > 1:
            print(f"\n{result.leaderboard(shown)}", end="")

    report({"records": result.records(measure), "warnings": warnings}, json, print_tables)
    for path in output or []:
        result.write(path, measure if path.suffix.lower() == ".csv" else shown)
