"""Every estimator on every problem at every budget."""

import functools
import itertools
import math
import os
import re
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._internal._arrays import take_rows
from .._internal._batching import batch_map
from .._internal._checks import require_count, require_version
from .._internal._keys import fold_in, standard_key
from .._internal._warnings import held_warnings
from ..core._problem import Problem
from ..core._risk import Risk
from . import _cases
from ._cases import MEASURES, Allowance, Case, Entrant, Several, Truth
from ._comparison import Cell, Comparison
from ._runs import Experiments, Row, Study, same_figures

TruthSource = Risk | Mapping[str, float] | Callable[..., Risk]

_GROUP = 16  # runs at a time on each accelerator
# The search for a budget that fills a time stops after this many trials, or this near to the time.
_TRIALS, _TIME_TOLERANCE = 7, 0.1
_FIRST_CALLS, _LEAST_CALLS = 20_000, 1_000  # of `inner`; with fewer, some methods cannot run
_MOST_GROWTH = 50  # from one trial to the next, since a short time is mostly overhead
_MOST_BUDGET = 2**31 - 1  # counts are int32


def compare(
    key: PRNGKeyArray,
    problems: Several[Problem | str],
    estimators: Several[Callable[..., object] | str],
    budgets: int | Iterable[int] = 10_000,
    repetitions: int = 20,
    *,
    level: float | Mapping[str, float] = 0.99,
    threshold: float | Mapping[str, float] | None = None,
    truths: TruthSource | Mapping[str, TruthSource] | None = None,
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
        folder: where each repetition is saved, so that a killed run resumes. With code of your own,
            or after any change to rmjax, the first repetition is run again. If its figures differ,
            the saved runs move to a file such as `nested-10000.earlier-1.json`, and are made anew.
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
            with them. Until rmjax changes, their saved runs are kept without running one again.

    >>> import jax, rmjax
    >>> result = rmjax.compare(
    ...     jax.random.key(0), "long-put", ["nested", "jackknife"], 10_000, 3, progress=False)
    >>> [row["status"] for row in result.records("value_at_risk")]
    ['ok', 'ok']
    """
    count = require_count(repetitions, "repetitions")
    costs = _cases.checked_costs(budgets, seconds, parallel)
    entrants = _cases.checked_entrants(estimators)
    cases = _cases.checked_cases(problems, level, threshold)
    answers = _cases.checked_truths(truths, cases)
    runner = _Runner(standard_key(key), folder, require_version(version), parallel, progress)

    for case in cases:
        if not isinstance(source := answers[case.name], Truth):
            study = runner.study(case, "truth", "truth", "reference" if source is None else None)
            answers[case.name] = _cases.estimated_truth(case, source, study)
    cells, plan = [], list(itertools.product(cases, entrants, costs))
    for number, (case, entrant, cost) in enumerate(plan, 1):
        place = f"[{number}/{len(plan)}] "
        cells.append(cell := runner.cell(case, entrant, cost, count, cold, place))
        if progress and cell.status != "ok":
            print(f"  {place}{case.name}, {entrant.name}-{cost}: {cell.status}", file=sys.stderr)
    return Comparison(tuple(cells), answers)


class _Runner(NamedTuple):
    """The settings that all the cells of a comparison share."""

    key: PRNGKeyArray
    folder: str | os.PathLike[str] | None
    version: str | None
    parallel: bool
    progress: bool

    def study(
        self, case: Case, part: str, stream: str, method: str | None, place: str = ""
    ) -> Study:
        """The runs that are saved under the name `part`. Those of one `stream` share their keys."""
        built_in = case.ready_made and method
        identity = {
            "problem": case.ready_made,
            "method": method,
            "level": case.level,
            "threshold": case.threshold,
            "parallel": True if self.parallel and stream != "truth" else None,
            "version": None if built_in else self.version,
        }
        name = Path(_file_name(case.name), f"{_file_name(part)}.json")
        return Study(
            key=fold_in(self.key, zlib.crc32(f"{case.name}/{stream}".encode())),
            file=None if self.folder is None else Path(self.folder, name),
            identity=identity,
            label=f"{place}{case.name}, {part}" if self.progress else None,
            agree=None if built_in or self.version else same_figures,
        )

    def cell(
        self, case: Case, entrant: Entrant, cost: Allowance, count: int, cold: bool, place: str
    ) -> Cell:
        part, seconds = f"{entrant.name}-{cost}", cost.seconds
        study = self.study(case, part, str(cost), entrant.method, place)
        if seconds and entrant.takes_seconds:
            study = study._replace(agree=_close_figures if study.agree else None)
        elif seconds:
            search = self.study(case, f"{part}-budget", str(cost), entrant.method, place)
            trials = functools.partial(_search, entrant, case, seconds)
            rows, failure = _until_failure(search._replace(agree=None), trials, 1)
            if failure is not None:
                return Cell(case.name, entrant.name, 0, [], failure, seconds)
            cost = Allowance(budget=int(rows[0]["budget"]))
            study = study._replace(identity={**study.identity, "budget": cost.budget})
        if cold:
            jax.clear_caches()
        run = functools.partial(_measured, entrant, case, cost)
        runs = functools.partial(_mapped_runs if self.parallel else _runs_in_turn, run)
        rows, failure = _until_failure(study, runs, count)
        budget = cost.budget or int(max((row["evaluations"] for row in rows), default=0))
        return Cell(case.name, entrant.name, budget, rows, failure, seconds)


class _EstimatorError(Exception):
    """An estimator's own error ends its cell. One of the disk must end the whole comparison."""


def _until_failure(study: Study, runs: Experiments, count: int) -> tuple[list[Row], str | None]:
    """The rows that ended, and the error that stopped the next one, if any."""

    def guarded(keys: list[PRNGKeyArray]) -> Iterator[Mapping[str, object]]:
        try:
            yield from runs(keys)
        except Exception as error:
            first_line = str(error).strip().split("\n")[0]
            raise _EstimatorError(f"{type(error).__name__}: {first_line}") from error

    rows: list[Row] = []
    try:
        rows.extend(study.rows(guarded, count))  # the rows before an error stay in the list
    except _EstimatorError as failure:
        return rows, str(failure)
    return rows, None


def _measured(entrant: Entrant, case: Case, cost: Allowance, key: PRNGKeyArray) -> Row:
    """What a comparison keeps of one run. It may be traced."""
    risk = entrant.run(key, case, cost)
    row = case.figures(risk) | {"evaluations": risk.evaluations, "verdicts": risk.verdicts}
    row["gradient_evaluations"] = risk.diagnostics.get("gradient_evaluations", 0)
    row |= {f"{name}_error": error for name, error in (risk.standard_errors or {}).items()}
    return row if risk.interval is None else row | {"interval": risk.interval}


def _as_row(measured: Row, seconds: float, warnings: list[Warning]) -> Row:
    """The figures of `_measured` with their time, and its verdicts and first warning as text."""
    row: Row = measured | {"seconds": round(seconds, 5)}
    verdicts = " ".join(name for name, applies in row.pop("verdicts").items() if applies)
    for name, value in row.items():
        if not np.isfinite(np.asarray(value, float)).all():
            raise ValueError(f"Its {name} is not finite.")
    texts = {"warning": str(warnings[0]) if warnings else "", "verdicts": verdicts}
    return row | {name: text for name, text in texts.items() if text}


def _runs_in_turn(run: Callable[[PRNGKeyArray], Row], keys: list[PRNGKeyArray]) -> Iterator[Row]:
    for key in keys:
        with held_warnings(UserWarning) as warnings:
            start = time.perf_counter()
            measured = jax.block_until_ready(run(key))
            seconds = time.perf_counter() - start
        yield _as_row(measured, seconds, warnings)


def _mapped_runs(run: Callable[[PRNGKeyArray], Row], keys: list[PRNGKeyArray]) -> Iterator[Row]:
    """Runs that are compiled once and mapped over the devices, or in turn if they cannot be traced.

    Each has an equal share of its group's time, and the first has that of compiling too.
    """
    on_cpu, start = jax.default_backend() == "cpu", time.perf_counter()
    size = min(len(keys), jax.device_count() * (1 if on_cpu else _GROUP))
    mapped = jax.jit(functools.partial(batch_map, run, block_size=1 if on_cpu else None))
    try:
        with held_warnings(UserWarning):
            compiled = mapped.lower(jnp.stack(keys[:size])).compile()
    except TypeError:
        yield from _runs_in_turn(run, keys)
        return
    compiling = time.perf_counter() - start
    for first in range(0, len(keys), size):
        group, start = keys[first : first + size], time.perf_counter()
        padded = jnp.stack([group[index % len(group)] for index in range(size)])
        measured = jax.device_get(compiled(padded))
        share = (time.perf_counter() - start) / size
        for index in range(len(group)):
            yield _as_row(take_rows(measured, index), share + compiling, [])
            compiling = 0


def _search(entrant: Entrant, case: Case, seconds: float, keys: list[PRNGKeyArray]) -> list[Row]:
    """Of a few budgets, each scaled from the last one's warm time, the nearest to `seconds`.

    If even the quickest takes too long, their times are mostly overhead, and it is the least.
    """
    times: dict[int, float] = {}
    budget, spent = min(_FIRST_CALLS * case.problem.cost, _MOST_BUDGET), 0
    while budget not in times and len(times) < _TRIALS:
        run = functools.partial(_measured, entrant, case, Allowance(budget))
        _, warm = _runs_in_turn(run, [keys[0], keys[0]])  # the first run compiles
        times[budget] = max(warm["seconds"], 1e-5)
        if abs(times[budget] / seconds - 1) < _TIME_TOLERANCE:
            break
        if warm["evaluations"] == spent and max(times) > 4 * spent:  # its size is fixed
            return [{"budget": max(spent, min(times))}]
        spent, growth = warm["evaluations"], min(seconds / times[budget], _MOST_GROWTH)
        rounded = int(float(f"{budget * growth:.2g}"))
        budget = min(max(rounded, _LEAST_CALLS * case.problem.cost), _MOST_BUDGET)
    nearest = min(times, key=lambda tried: abs(math.log(times[tried] / seconds)))
    return [{"budget": min(times) if min(times.values()) > seconds else nearest}]


def _close_figures(new: Row, old: Row) -> bool:
    """Whether two runs that chose their own sizes agree, within four of their standard errors."""
    names = [name for name in MEASURES if f"{name}_error" in new.keys() & old.keys()]
    return bool(names) and all(
        abs(new[name] - old[name]) <= 4 * math.hypot(new[f"{name}_error"], old[f"{name}_error"])
        for name in names
    )


def _file_name(name: str) -> str:
    """It differs for different names, even where case is ignored."""
    plain = re.sub(r"[^a-z0-9_-]", "_", name.lower())[:80]
    return name if plain == name and name else f"{plain}-{zlib.crc32(name.encode()):08x}"
