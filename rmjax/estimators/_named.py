"""The methods by name, each built from a budget. Importing this does not import JAX."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import rmjax

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

Settings = dict[str, Any]


class Method(NamedTuple):
    """A method of the command line and of `rmjax.compare`.

    Attributes:
        defaults: its settings, from the problem, the calls of `inner` that the budget buys, the
            level and the user's options.
        build: its estimator, from those calls, the level and the settings as keywords.
        options: the settings that the command line may give.
        nests: whether it can spend a large budget on many inner paths in each scenario.
        aims: whether it takes the threshold of a loss probability.
    """

    summary: str
    defaults: Callable[[rmjax.Problem, int, float, Settings], Settings]
    build: Callable[..., rmjax.Estimator]
    options: tuple[str, ...]
    nests: bool = False
    aims: bool = False


def _auto(calls: int, level: float, **settings: Any) -> rmjax.Estimator:
    def estimator(key: PRNGKeyArray, problem: rmjax.Problem) -> rmjax.Risk:
        spending: Settings = {} if "seconds" in settings else {"budget": calls * problem.cost}
        return rmjax.estimate(key, problem, level=level, **(spending | settings))

    return estimator


def _nested(calls: int, level: float, inner: int) -> rmjax.Estimator:
    if not 1 <= inner <= calls:
        raise ValueError(f"--inner must lie between 1 and the budget, {calls:,}; got {inner}.")
    return lambda key, problem: rmjax.nested(
        outer=_at_most_given(problem, calls // inner), inner=inner, level=level
    )(key, problem)


def _at_most_given(problem: rmjax.Problem, outer: int) -> int:
    """Given scenarios are each taken once, if the budget reaches that far."""
    from ..core._problem import given_count

    return min(outer, given_count(problem) or outer)


def _nested_split(problem: rmjax.Problem, calls: int, level: float, given: Settings) -> Settings:
    """The cube root balances the bias of few inner paths with the noise of few scenarios."""
    inner = max(min(round(2 * calls ** (1 / 3)), math.floor(calls * (1 - level))), 1)
    return {"inner": max(inner, calls // _at_most_given(problem, max(calls, 1)))}


def _stage_sizes(problem: rmjax.Problem, calls: int, level: float, given: Settings) -> Settings:
    from .methods._stages import stage_sizes

    sizes = stage_sizes(problem, calls, level, **given)
    outer = _at_most_given(problem, sizes["outer"])
    more = {name: sizes[name] * (sizes["outer"] // outer) for name in ("pilot", "inner")}
    return sizes | more | given | {"outer": outer}


def _two_stage(calls: int, level: float, **sizes: Any) -> rmjax.Estimator:
    from .methods._stages import ranking_fit

    return lambda key, problem: rmjax.two_stage(
        ranking_fit(problem, sizes["outer"]), level=level, **sizes
    )(key, problem)


def _lstm_split(problem: rmjax.Problem, calls: int, level: float, given: Settings) -> Settings:
    pilot = given.get("pilot", min(max(calls // 20_000, 1), 100))
    return {"pilot": pilot, "epochs": min(max(100_000 * pilot // calls, 5), 50)}


def _lstm(calls: int, level: float, pilot: int, epochs: int) -> rmjax.Estimator:
    fit = rmjax.proxies.lstm(epochs=epochs)
    return lambda key, problem: rmjax.single_stage(
        fit,
        outer=_at_most_given(problem, calls // pilot),
        pilot=pilot,
        level=level,
        restore=pilot >= 10,
    )(key, problem)


def _ldr_size(problem: rmjax.Problem, calls: int, level: float, given: Settings) -> Settings:
    """One direction per factor, and a second set for the first date if the budget can fit it."""
    shape = problem.inner_shape
    factors = min(shape[1], 10) if len(shape) == 2 else 3
    doubled = 2 * factors <= 10 and factors > 3 and calls >= 4 * factors * problem.dimension
    rank = min(max(2 * factors if doubled else factors, 3), problem.dimension)
    rank = given.get("rank", rank)
    return {"rank": rank, "degree": _degree(rank, calls), "iterations": 200}


def _degree(variables: int, calls: int) -> int:
    """A cubic bends away in the tail, so go higher where there are a hundred rows to a term."""
    affordable = min(calls / 100, 500)
    return max([3, *(k for k in (4, 5, 6) if math.comb(max(variables, 0) + k, k) <= affordable)])


def _regression(estimator: str, fit: str) -> Callable[..., rmjax.Estimator]:
    def build(calls: int, level: float, **settings: Any) -> rmjax.Estimator:
        # Enough scenarios to leave a few hundred in the tail, however high the level.
        outer = 2 ** min(max(math.ceil(math.log2(250 / (1 - level))), 18), 24)
        chosen = getattr(rmjax.proxies, fit)(**settings)
        return getattr(rmjax, estimator)(chosen, samples=calls, level=level, outer=outer)

    return build


def _rival(summary: str, name: str, nests: bool, aims: bool = True) -> Method:
    """A method that makes all its choices from the budget."""

    def build(calls: int, level: float, **settings: Any) -> rmjax.Estimator:
        return lambda key, problem: getattr(rmjax, name)(
            budget=calls * problem.cost, level=level, **settings
        )(key, problem)

    return Method(summary, lambda *_: {}, build, (), nests, aims=nests and aims)


METHODS = {
    "auto": Method(
        "The recommended method, with standard errors and an interval for the shortfall",
        lambda *_: {},
        _auto,
        ("levels", "tolerance", "seconds", "measure"),
        True,
    ),
    "nested": Method("Nested Monte Carlo", _nested_split, _nested, ("inner",), True),
    "jackknife": _rival("Nested Monte Carlo less its first-order bias", "jackknife", True),
    "sequential": _rival("Nested Monte Carlo with most paths near the VaR", "sequential", True),
    "multilevel": _rival("Multilevel Monte Carlo over the inner paths", "multilevel", True),
    "screened": _rival(
        "Nested Sobol paths, most of them in the worst scenarios", "screened", True, aims=False
    ),
    "now-kernel": _rival("Regress-now by kernel ridge regression", "now_kernel", False),
    "now-neighbours": _rival("Inner means smoothed over near states", "now_neighbours", False),
    "now-adaptive": _rival("Regress-now on a polynomial grown by AIC", "now_adaptive", False),
    "now-polynomial": Method(
        "Regress-now on polynomials of the state",
        lambda *_: {"degree": 3},
        _regression("regress_now", "polynomial"),
        ("degree",),
    ),
    "now-mlp": Method(
        "Regress-now on a deep network of the state",
        lambda *_: {"hidden": (20, 20, 20, 20)},
        _regression("regress_now", "mlp"),
        (),
    ),
    "now-lstm": Method(
        "An LSTM along the state's dates, fitted to means of a few inner paths",
        _lstm_split,
        _lstm,
        ("pilot",),
        True,
    ),
    "later-polynomial": Method(
        "Regress-later on all polynomials of the drivers",
        lambda problem, calls, *_: {"degree": _degree(problem.dimension, calls)},
        _regression("regress_later", "polynomial"),
        ("degree",),
    ),
    "later-ldr": Method(
        "Regress-later on polynomials in a few learned directions",
        _ldr_size,
        _regression("regress_later", "ldr"),
        ("degree", "rank", "iterations"),
    ),
    "later-relu": Method(
        "Regress-later on a shallow ReLU network",
        lambda *_: {"width": 100, "iterations": 200},
        _regression("regress_later", "relu"),
        ("width", "iterations"),
    ),
    "two-stage": Method(
        "Nested Monte Carlo in the scenarios that a regression ranks worst",
        _stage_sizes,
        _two_stage,
        ("pilot", "inner", "margin"),
        True,
    ),
}
ALIASES = {"estimate": "auto"}


def named_estimator(
    name: str, problem: rmjax.Problem, budget: int, level: float, threshold: float | None = None
) -> rmjax.Estimator:
    """A method with its default settings on this problem, for a comparison to measure its error."""
    method, calls = METHODS[name], budget // problem.cost
    aim = {"threshold": threshold} if method.aims else {}
    aim |= {"strict": False} if name == "two-stage" else {}
    return method.build(calls, level, **method.defaults(problem, calls, level, {}), **aim)
