"""What `compare` is given, checked and in one form each: problems, truths, estimators and costs."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias, TypeVar, Union

import numpy as np
from jaxtyping import Float, PRNGKeyArray

import rmjax

from .._internal._arrays import on_device
from .._internal._checks import require_choice, require_count
from .._internal._keys import split
from ..core._measures import loss_probability
from ..core._problem import Problem, driver_dtype, given_count, outer_size, require_problem
from ..core._risk import Estimator, Risk, summarise
from ..estimators._named import ALIASES, METHODS, named_estimator
from ..estimators.methods._nested import conditional_values
from ..estimators.transforms._within_budget import size_for
from ..sampling._drivers import draw_rows, padded, sobol
from ..sampling._scenarios import given_scenarios, require_tail
from ._runs import Row, Study

Value = TypeVar("Value")
Several: TypeAlias = Union[Value, Iterable[Value], Mapping[str, Value]]  # noqa: UP007

MEASURES = {
    "mean": "the mean",
    "value_at_risk": "value at risk",
    "expected_shortfall": "expected shortfall",
    "capital": "capital",
    "loss_probability": "the probability of a loss beyond the threshold",
}
# Without a formula, the runs times the scenarios times the paths are 17 million evaluations.
_RUNS, _NESTED_SCENARIOS, _PATHS = 8, 2**11, 1_024
_FORMULA_SCENARIOS = 2**18
_MOST_GIVEN = 8_192  # given scenarios that are all valued by nesting; more are sampled
_MOST_DRIVERS = 2**24  # it bounds the memory


class Case(NamedTuple):
    """A comparison's problem, with its name in `rmjax.problems` if it was given by that."""

    name: str
    problem: Problem
    ready_made: str | None
    level: float
    threshold: float | None

    def figures(self, risk: Risk) -> Row:
        """Those of the `MEASURES` that an estimate tells."""
        if not isinstance(risk, Risk):
            raise TypeError(f"An estimator must return an rmjax.Risk; got {type(risk).__name__}.")
        if not math.isclose(risk.level, self.level, abs_tol=1e-7):
            raise ValueError(
                f"It measured the level {risk.level:g}, and the comparison's is {self.level:g}."
                " Give compare that level, or give the estimator a parameter named level."
            )
        found = {name: getattr(risk, name) for name in MEASURES if name != "loss_probability"}
        if self.threshold is None:
            return found
        if risk.diagnostics.get("threshold") == self.threshold:
            found["loss_probability"] = risk.diagnostics["loss_probability"]
        elif risk.losses is not None:
            found["loss_probability"] = loss_probability(
                risk.losses, self.threshold, likelihood_ratios=risk.likelihood_ratios
            )
        return found


class Truth(NamedTuple):
    """A problem's figures and their standard errors by measure, and how they were found."""

    values: dict[str, float]
    errors: dict[str, float]
    source: str
    level: float
    threshold: float | None = None


class Allowance(NamedTuple):
    """What one run may spend: either a budget of evaluations, or a warm time."""

    budget: int | None = None
    seconds: float | None = None

    def __str__(self) -> str:
        return str(self.budget) if self.seconds is None else f"{self.seconds:g}s"


class Entrant(NamedTuple):
    """An estimator in the one form `run(key, case, allowance)`, and which of rmjax's it is."""

    name: str
    run: Callable[[PRNGKeyArray, Case, Allowance], Risk]
    method: str | None
    takes_seconds: bool


def checked_cases(
    problems: Several[Problem | str],
    level: float | Mapping[str, float],
    threshold: float | Mapping[str, float] | None,
) -> list[Case]:
    named: dict[str, Problem | str] = _by_name(problems, "problem")
    levels = _by_problem(level, list(named), "level", 0.99)
    thresholds = _by_problem(threshold, list(named), "threshold", None)
    cases = []
    for name, given in named.items():
        ready_made = given if isinstance(given, str) else None
        problem = rmjax.problems.get(given) if isinstance(given, str) else given
        if not isinstance(problem, Problem):
            raise TypeError(f"{name!r} is no rmjax.Problem, and no name from problems.names().")
        require_problem(problem)
        limit = None if thresholds[name] is None else float(thresholds[name])
        if limit is not None and not math.isfinite(limit):
            raise ValueError(f"threshold must be a finite loss; got {limit}.")
        cases.append(Case(name, problem, ready_made, require_tail(1, levels[name]), limit))
    return cases


def checked_truths(truths: object, cases: list[Case]) -> Row:
    """By problem: its `Truth`, an estimator to run, or None for the default."""
    names = [case.name for case in cases]
    if isinstance(truths, Mapping) and truths and truths.keys() <= MEASURES.keys() - names:
        truths = dict.fromkeys(names, truths)
    elif len(names) > 1 and not (truths is None or callable(truths) or isinstance(truths, Mapping)):
        raise TypeError("With several problems, give truths as a dictionary by their names.")
    given = zip(cases, _by_problem(truths, names, "truths", None).values(), strict=True)
    return {case.name: x if x is None or callable(x) else _truth(case, x) for case, x in given}


def _truth(case: Case, given: object) -> Truth:
    """From a `Risk`, or a dictionary of figures."""
    errors: Row = {}
    if isinstance(given, Risk):
        errors = given.standard_errors or given.diagnostics.get("standard_errors", {})
        given = case.figures(given)
    if not isinstance(given, Mapping) or not given or given.keys() - MEASURES.keys():
        raise TypeError(
            f"The truth of {case.name!r} must be a Risk, an estimator, or a dictionary with some of"
            f" {', '.join(MEASURES)}; got {given!r}."
        )
    values = {measure: float(given[measure]) for measure in MEASURES if measure in given}
    if not all(map(math.isfinite, values.values())):
        raise ValueError(f"The truth of {case.name!r} must be finite; got {values}.")
    errors = {measure: float(errors.get(measure, 0)) for measure in values}
    return Truth(values, errors, "as given", case.level, case.threshold)


def estimated_truth(case: Case, estimator: Estimator | None, study: Study) -> Truth:
    """The mean of independent runs of the given estimator, or else of our own reference."""
    run, source = estimator, "by the given estimator"
    if run is None:
        run, source = functools.partial(_reference, level=case.level), "from the formula"
        if case.problem.exact is None:
            source = f"by nesting {_PATHS:,} Sobol paths"
    rows = list(study.rows(lambda keys: (case.figures(run(x, case.problem)) for x in keys), _RUNS))
    columns = {measure: np.array([row[measure] for row in rows]) for measure in rows[0]}
    values = {measure: float(x.mean()) for measure, x in columns.items()}
    errors = {measure: float(x.std(ddof=1)) / math.sqrt(_RUNS) for measure, x in columns.items()}
    return Truth(values, errors, source, case.level, case.threshold)


def _reference(key: PRNGKeyArray, problem: Problem, level: float) -> Risk:
    """`L` on Sobol scenarios, and on a copy of them that is shifted toward the tail.

    Unlike `rmjax.reference` it keeps its losses, from which a threshold's probability is found.
    """
    (outer_key, inner_key), dtype, size = split(key), driver_dtype(problem), outer_size(problem)

    def true_values(z: Float[np.ndarray, "n outer"]) -> Float[np.ndarray, " n"]:
        values = conditional_values(inner_key, problem, on_device(z, dtype), inner=_PATHS)
        return np.asarray(values, float)

    has_formula, given = problem.exact is not None, given_count(problem)
    if given is not None and (has_formula or given <= _MOST_GIVEN):
        scenarios, weights = given_scenarios(problem)
        losses = true_values(np.asarray(scenarios, dtype))
        return summarise(on_device(losses, dtype), weights, level, evaluations=0)
    count = _FORMULA_SCENARIOS if has_formula else _NESTED_SCENARIOS
    rows = min(count // 2, max(_MOST_DRIVERS // size, _NESTED_SCENARIOS // 2))
    z = np.asarray(draw_rows(outer_key, padded(sobol, size), rows, size, dtype))
    plain = true_values(z)
    # The mean of the drivers in the tail, if they and the loss were jointly normal.
    scores = (plain - plain.mean()) / (plain.std() or 1)
    shift = (NormalDist().inv_cdf(level) * (scores @ z) / rows).astype(dtype)
    losses = np.concatenate([plain, true_values(z + shift)])
    # The likelihood ratios of an equal mixture of the plain law and the shifted one.
    exponents = np.concatenate([z @ shift - shift @ shift / 2, z @ shift + shift @ shift / 2])
    ratios = 2 * np.exp(-np.logaddexp(0, exponents))
    mixture, likelihood_ratios, mean = on_device((losses, ratios, plain.mean()), dtype)
    return summarise(mixture, likelihood_ratios, level, mean=mean, evaluations=0)


def checked_costs(
    budgets: int | Iterable[int], seconds: float | Iterable[float] | None, parallel: bool
) -> list[Allowance]:
    """In rising order, each once."""
    sizes = _listed(budgets, "budget")
    if seconds is None:
        return [Allowance(x) for x in sorted({require_count(x, "Each budget") for x in sizes})]
    if sizes != [10_000] or parallel:
        raise ValueError("seconds times runs one by one, so give neither budgets nor parallel.")
    for x in (times := _listed(seconds, "times in second")):
        if isinstance(x, str | bool) or not 0 < x < math.inf:
            raise ValueError(f"seconds must be positive, finite numbers; got {x!r}.")
    return [Allowance(seconds=x) for x in sorted(set(map(float, times)))]


def checked_entrants(estimators: Several[Callable[..., object] | str]) -> list[Entrant]:
    named: Row = _by_name(estimators, "estimator")
    return [_entrant(name, one) for name, one in named.items()]


def _entrant(name: str, given: Callable[..., object] | str) -> Entrant:
    if not isinstance(given, str):
        return _function_entrant(name, given)
    require_choice(given, "method", [*ALIASES, *METHODS])
    method = ALIASES.get(given, given)

    def run(key: PRNGKeyArray, case: Case, cost: Allowance) -> Risk:
        if cost.budget is None:
            return rmjax.estimate(key, case.problem, seconds=cost.seconds, level=case.level)
        estimator = named_estimator(method, case.problem, cost.budget, case.level, case.threshold)
        return estimator(key, case.problem)

    return Entrant(name, run, method, takes_seconds=method == "auto")


def _function_entrant(name: str, function: Callable[..., Any]) -> Entrant:
    """The parameters without defaults tell a function's form.

    Beside `level`, `threshold` and `seconds`, an estimator has a key, a problem and perhaps a
    budget. A factory of estimators has at most a budget. The budget may have any name.
    """
    parameters = inspect.signature(function).parameters.values() if callable(function) else ()
    accepted = {p.name for p in parameters}
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        accepted |= {"budget", "level"}
    accepted -= set(function.keywords if isinstance(function, functools.partial) else ())
    needed = [p for p in parameters if p.default is p.empty]
    needed = [p for p in needed if p.name not in ("level", "threshold", "seconds")]
    positional = [p for p in needed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    is_factory, has_budget = len(positional) < 2, len(positional) in (1, 3)
    if (
        len(positional) > 3
        or not (positional or accepted & {"budget", "seconds"})
        or any(p.kind is p.KEYWORD_ONLY and p.name != "budget" for p in needed)
    ):
        raise TypeError(
            f"The estimator {name!r} must be a method's name, a function (key, problem, budget), or"
            f" a function from a budget to an estimator; got {function!r}. Wrap a factory that"
            " takes other sizes, as in lambda budget: rmjax.nested(outer=budget // 50, inner=50)."
        )

    sizes: dict[tuple[str, int], int] = {}  # by problem and budget, the size that spends it

    def at(case: Case, cost: Allowance) -> Estimator:
        settings = {"level": case.level, "threshold": case.threshold} | cost._asdict()
        keywords = {k: x for k, x in settings.items() if k in accepted and x is not None}
        size = []
        if has_budget and cost.budget is not None:
            keywords.pop("budget", None)
            if positional[-1].kind is inspect.Parameter.POSITIONAL_ONLY:
                size = [cost.budget]
            else:
                keywords[positional[-1].name] = cost.budget
        if is_factory:
            return function(*size, **keywords)
        return lambda key, problem: function(key, problem, *size, **keywords)

    def run(key: PRNGKeyArray, case: Case, cost: Allowance) -> Risk:
        if cost.budget is None or not (has_budget or "budget" in accepted):
            return at(case, cost)(key, case.problem)
        if (cell := (case.name, cost.budget)) not in sizes:
            case.figures(risk := at(case, cost)(key, case.problem))
            search = key, case.problem, cost.budget, risk.evaluations
            sizes[cell], _ = size_for(lambda size: at(case, Allowance(size)), *search)
            if sizes[cell] == cost.budget:
                return risk
        return at(case, Allowance(sizes[cell]))(key, case.problem)

    return Entrant(name, run, None, takes_seconds="seconds" in accepted)


def _by_problem(given: object, names: list[str], what: str, default: object) -> Row:
    """One value for all the problems, or values by their names."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{what} names {unknown[0]!r}, but the problems are {', '.join(names)}.")
    return {name: given.get(name, default) for name in names}


def _listed(given: object, kind: str) -> list[Any]:
    found = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    require_count(len(found), f"The number of {kind}s")
    return found


def _by_name(given: Several[Value], kind: str) -> dict[str, Value]:
    """A list's members are named after their functions, and numbered where names repeat."""
    members = _listed(given.values() if isinstance(given, Mapping) else given, kind)
    names = map(str, given) if isinstance(given, Mapping) else (_name_of(x, kind) for x in members)
    found: dict[str, Value] = {}
    for name, one in zip(names, members, strict=True):
        numbered = itertools.chain([name], (f"{name} {k}" for k in itertools.count(2)))
        found[next(free for free in numbered if free not in found)] = one
    return found


def _name_of(one: object, kind: str) -> str:
    if isinstance(one, functools.partial):
        return _name_of(one.func, kind)
    name = one if isinstance(one, str) else getattr(one, "__name__", kind)
    return kind if name == "<lambda>" else name
