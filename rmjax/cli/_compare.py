"""`rmjax compare`: the errors and costs of several methods."""

import logging
import math
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import rmjax

from ..io._atomic import require_writable
from . import _arguments as arguments
from ._arguments import Float64, Json, Level, Seed, listed, load_function, load_problem
from ._output import Record, report
from ._setup import PROGRESS, noted_warnings, using_jax

_RIVALS = "jackknife,sequential,multilevel,screened,now-kernel,now-neighbours,now-adaptive"
Figure = Literal["mean", "value_at_risk", "expected_shortfall", "capital", "loss_probability"]


def compare(
    problems: list[str],
    method: Annotated[list[str] | None, Option("--method", "--methods", "--estimator")] = None,
    budget: Annotated[list[str] | None, Option("--budget", "--budgets")] = None,
    seconds: list[str] | None = None,
    repetitions: int = 20,
    level: Level = 0.99,
    threshold: float | None = None,
    measure: Figure | None = None,
    folder: Path | None = None,
    output: list[Path] | None = None,
    cold: bool = False,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
) -> None:
    """Measure the errors and costs of several methods, on problems whose answers are known.

    Args:
        problems: Problems from `rmjax list`, or file.py:name for your own.
        method: A method from `rmjax list`, or file.py:name for your own. Repeat the option, or
            separate several by commas. [default: estimate, nested and the seven rivals]
        budget: The most evaluations of one run. Give several as in 1e4,1e5. [default: 10000]
        seconds: The warm time of one run, in place of --budget. Give several as in 0.5,2.
        repetitions: The number of runs of each method, problem and budget.
        threshold: Also judge the probability of a loss beyond this.
        measure: The figure to show. [default: the shortfall]
        folder: Save every run in this folder, and resume from it.
        output: Write the results to a .csv, .md, .tex, .png or .pdf file. It may be repeated.
        cold: Compile anew for each method, problem and budget.
    """
    arguments.require_one(budget=budget, seconds=seconds)
    expected = "--budget takes whole numbers, such as 10000 or 1e4,1e5. A comma separates two"
    sizes = arguments.numbers(budget or "1e4", expected, lambda x: 2 <= x < 2**31 and x % 1 == 0)
    expected = "--seconds takes positive numbers, such as 2 or 0.5,2"
    times = arguments.numbers(seconds, expected, lambda x: 0 < x < math.inf)
    if measure == "loss_probability" and threshold is None:
        raise ValueError("--measure loss_probability needs --threshold.")

    import jax

    from ..analysis._comparison import SUFFIXES

    for path in output or []:
        require_writable(path, SUFFIXES)
    if cold:
        jax.config.update("jax_enable_compilation_cache", False)
    with noted_warnings() as warnings, using_jax(float64):
        # Watched work pauses to report, which would slow the very runs that are being timed.
        PROGRESS.setLevel(logging.WARNING)
        known, names = rmjax.problems.names(), listed(method or ["estimate,nested", _RIVALS])
        result = rmjax.compare(
            jax.random.key(seed),
            {name: name if name in known else load_problem(name) for name in problems},
            {name: load_function(name) if ":" in name else name for name in names},
            list(map(int, sizes)),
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
