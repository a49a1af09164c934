"""Every estimator on every problem at every budget."""

import contextlib
import functools
import itertools
import math
import os
import re
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from ..._internal._checks import require_count, require_version
from ..._internal._keys import fold_in, standard_key
from ...core._problem import Problem, require_problem
from ...sampling._scenarios import require_tail
from .._runs import Row, each_run
from ._cells import Cell, close_figures, mapped_runs, same_figures, timed_run
from ._entrants import Entrant, by_problem, checked_budgets, named_entrants, named_problems
from ._result import Comparison
from ._timing import checked_seconds, filling_budget
from ._truth import checked_truths, truth_of


def compare(
    key: PRNGKeyArray,
    problems: Any,
    estimators: Any,
    budgets: int | Iterable[int] = 10_000,
    repetitions: int = 20,
    *,
    level: float | Mapping[str, float] = 0.99,
    threshold: float | Mapping[str, float] | None = None,
    truths: Any = None,
    folder: str | os.PathLike[str] | None = None,
    cold: bool = False,
    progress: bool = True,
    parallel: bool = False,
    seconds: float | Iterable[float] | None = None,
    version: str | int | None = None,
) -> Comparison:
    """Measure the errors, costs and times of estimators against each problem's truth.

    A repetition's key depends only on `key`, the problem's name, the budget and its number, so all
    estimators get the same keys, and adding one changes nothing for the others. An estimator that
    raises an error, or whose `Risk.evaluations` exceed the budget, is reported in its cell.

    Args:
        problems: a `Problem` or a name from `rmjax.problems`, a list of them, or a dictionary.
        estimators: likewise one, a list or a dictionary. Each is a method's name from `rmjax list`,
            a function `(key, problem, budget)` such as `rmjax.estimate`, a function from a budget
            to an estimator such as `rmjax.jackknife`, or an estimator of a fixed size. A function
            with a parameter named `level` or `threshold` is given those too.
        budgets: the most evaluations of one run, or a list of such budgets.
        repetitions: the number of runs of each estimator, on each problem and at each budget.
        level: the level of VaR and ES, or a dictionary of levels by problem.
        threshold: also judge the probability of a loss beyond it.
        truths: by problem, a `Risk`, a dictionary such as `{"value_at_risk": 2.326}`, or an
            estimator to average over eight runs. By default it comes from the problem's formula,
            and without one from 17 million evaluations. It has standard errors of its own.
        folder: where each repetition is saved, so that a killed run resumes. A named method's runs
            on a named problem are kept for as long as rmjax's version is the same. With code of
            your own, the first repetition is run again and must give the same figures.
        cold: empty JAX's caches in memory before each cell. Otherwise its first run may reuse code
            that earlier cells compiled, and its cold seconds are too few.
        progress: print a line to standard error as each cell ends.
        parallel: compile each estimator whole, and map it over the repetitions on the devices. That
            suits many small runs. A run's seconds are then its share of its group's, and it gives
            no warning. An estimator that cannot be traced runs as usual.
        seconds: the warm time of one run, or a list of such times, in place of `budgets`. An
            estimator with a parameter named `seconds`, such as the default, is given it. Any other
            gets the budget that a few timed runs show to fill it, which is kept in the `folder`.
        version: your name for your own problems and estimators as they now are, which you change
            with them. Their runs in the `folder` are then kept without running the first again.

    >>> import jax, rmjax
    >>> result = rmjax.compare(
    ...     jax.random.key(0), "long-put", ["nested", "jackknife"], 10_000, 3, progress=False)
    >>> [row["status"] for row in result.records("value_at_risk")]
    ['ok', 'ok']
    """
    key, version = standard_key(key), require_version(version)
    named, entrants = named_problems(problems), named_entrants(estimators)
    sizes, count = checked_budgets(budgets), require_count(repetitions, "repetitions")
    if seconds is not None and (sizes != [10_000] or parallel):
        raise ValueError(
            "seconds takes the place of budgets, and times runs one by one. Give neither budgets"
            " nor parallel with it."
        )
    costs: list[Any] = sizes if seconds is None else checked_seconds(seconds)
    levels = {k: require_tail(1, x) for k, x in by_problem(level, named, "level", 0.99).items()}
    thresholds = by_problem(threshold, named, "threshold", None)
    thresholds = {name: _checked_threshold(x) for name, x in thresholds.items()}
    given = checked_truths(truths, levels, thresholds)
    for problem, _ in named.values():
        require_problem(problem)

    def runner(name: str, part: str, stream: str, method: str | None, place: str) -> Any:
        """From an experiment and a count to its rows. A user's code is trusted by its version."""
        ready_made = named[name][1]
        built_in = ready_made and method
        identity = {
            "problem": ready_made,
            "method": method,
            "level": levels[name],
            "threshold": thresholds[name],
            "parallel": True if parallel and stream != "truth" else None,
            "version": None if built_in else version,
        }
        return functools.partial(
            each_run,
            fold_in(key, zlib.crc32(f"{name}/{stream}".encode())),
            file=None if folder is None else Path(folder, _safe(name), f"{_safe(part)}.json"),
            identity=identity,
            label=f"{place}{name}, {part}" if progress else None,
            agree=None if built_in or version else same_figures,
        )

    answers = {}
    for name, (problem, _) in named.items():
        runs = runner(name, "truth", "truth", "reference" if given[name] is None else None, "")
        answers[name] = truth_of(runs, problem, given[name], levels[name], thresholds[name])

    def cell(name: str, estimator: str, cost: Any, place: str) -> Cell:
        """At a budget, or at a time in seconds."""
        entrant, problem = entrants[estimator], named[name][0]
        settings, budget = {"level": levels[name], "threshold": thresholds[name]}, cost
        stream = str(cost) if seconds is None else f"{cost:g}s"
        part = f"{estimator}-{stream}"
        runs = runner(name, part, stream, entrant.method, place)
        if seconds is not None and entrant.timed:
            settings["seconds"], budget = cost, None
            runs.keywords["agree"] = runs.keywords["agree"] and close_figures
        elif seconds is not None:
            trials = runner(name, f"{part}-budget", stream, entrant.method, place)
            search = functools.partial(_search, entrant, problem, settings, cost)
            rows, failure = _until_failure(trials(search, 1, agree=None))
            if failure is not None:
                return Cell(name, estimator, 0, [], failure, cost)
            budget = runs.keywords["identity"]["budget"] = int(rows[0]["budget"])
        if cold:
            jax.clear_caches()
        settings |= {} if budget is None else {"budget": budget}
        attempts = functools.partial(_attempts, entrant, problem, settings, parallel)
        rows, failure = _until_failure(runs(attempts, count))
        budget = budget or int(max((row["evaluations"] for row in rows), default=0))
        return Cell(name, estimator, budget, rows, failure, None if seconds is None else cost)

    cells, plan = [], list(itertools.product(named, entrants, costs))
    for number, (name, estimator, cost) in enumerate(plan, 1):
        cells.append(cell(name, estimator, cost, place := f"[{number}/{len(plan)}] "))
        if progress and cells[-1].status != "ok":
            print(f"  {place}{name}, {estimator}-{cost}: {cells[-1].status}", file=sys.stderr)
    return Comparison(tuple(cells), answers)


class _Failure(Exception):
    """An estimator's own error. One of the disk, in saving its results, must end the run."""


def _attempts(
    entrant: Entrant, problem: Problem, settings: dict[str, Any], parallel: bool, keys: list[Any]
) -> Iterator[Row]:
    run = functools.partial(entrant.run, problem=problem, **settings)
    aims = settings["level"], settings["threshold"]
    with _as_failure():
        if parallel:
            yield from mapped_runs(run, keys, *aims)
        else:
            yield from (timed_run(functools.partial(run, key), *aims) for key in keys)


def _search(
    entrant: Entrant, problem: Problem, settings: dict[str, Any], seconds: float, keys: list[Any]
) -> Iterator[Row]:
    run = functools.partial(entrant.run, keys[0], problem, **settings)
    with _as_failure():
        yield {"budget": filling_budget(run, problem.cost, seconds)}


@contextlib.contextmanager
def _as_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        first_line = str(error).strip().split("\n")[0]
        raise _Failure(f"{type(error).__name__}: {first_line}") from error


def _until_failure(runs: Iterable[Row]) -> tuple[list[Row], str | None]:
    rows = []
    try:
        for row in runs:
            rows.append(row)
    except _Failure as failure:
        return rows, str(failure)
    return rows, None


def _checked_threshold(threshold: Any) -> float | None:
    if threshold is not None and not math.isfinite(threshold):
        raise ValueError(f"threshold must be a finite loss; got {threshold}.")
    return None if threshold is None else float(threshold)


def _safe(name: str) -> str:
    """A file's name, which differs for different names even where case is ignored."""
    plain = re.sub(r"[^a-z0-9_-]", "_", name.lower())[:80]
    return name if plain == name and name else f"{plain}-{zlib.crc32(name.encode()):08x}"
