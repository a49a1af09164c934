"""The methods by name, each built from a budget. Importing this does not import JAX."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import rmjax

Settings = dict[str, Any]
Built: TypeAlias = "tuple[rmjax.Estimator, Settings]"


class Method(NamedTuple):
    """A method of the command line and of `rmjax.compare`.

    Attributes:
        build: from the problem, the calls of `inner` that the budget buys, the level and any of the
            `options` as keywords, to an estimator and all the settings that it was given.
        nests: whether it can spend a large budget on many inner paths in each scenario.
    """

    summary: str
    build: Callable[..., Built]
    options: tuple[str, ...] = ()
    nests: bool = True


def _auto(problem: rmjax.Problem, calls: int, level: float, **given: Any) -> Built:
    spending: Settings = {} if "seconds" in given else {"budget": calls * problem.cost}
    settings = {name: x for name, x in given.items() if name != "measures"}
    return functools.partial(rmjax.estimate, level=level, **given | spending), settings


def _nested(problem: rmjax.Problem, calls: int, level: float, inner: int | None = None) -> Built:
    """The cube root balances the bias of few inner paths with the noise of few scenarios."""
    if inner is None:
        inner = max(min(round(2 * calls ** (1 / 3)), math.floor(calls * (1 - level))), 1)
        inner = max(inner, calls // _at_most_given(problem, max(calls, 1)))
    if not 1 <= inner <= calls:
        raise ValueError(f"--inner must lie between 1 and the budget, {calls:,}; got {inner}.")
    outer = _at_most_given(problem, calls // inner)
    return rmjax.nested(outer=outer, inner=inner, level=level), {"inner": inner}


def _at_most_given(problem: rmjax.Problem, outer: int) -> int:
    """Given scenarios are each taken once, if the budget reaches that far."""
    from ..core._problem import given_count

    return min(outer, given_count(problem) or outer)


def _two_stage(problem: rmjax.Problem, calls: int, level: float, **given: Any) -> Built:
    from .methods._stages import ranking_fit, stage_sizes

    strict = given.pop("strict", True)
    sizes: Settings = dict(stage_sizes(problem, calls, level, **given))
    outer = _at_most_given(problem, sizes["outer"])
    sizes |= {name: sizes[name] * (sizes["outer"] // outer) for name in ("pilot", "inner")}
    sizes |= given | {"outer": outer}
    return rmjax.two_stage(ranking_fit(problem, outer), level=level, strict=strict, **sizes), sizes


def _lstm(problem: rmjax.Problem, calls: int, level: float, pilot: int | None = None) -> Built:
    pilot = pilot or min(max(calls // 20_000, 1), 100)
    epochs = min(max(100_000 * pilot // calls, 5), 50)
    fit, outer = rmjax.proxies.lstm(epochs=epochs), _at_most_given(problem, calls // pilot)
    estimator = rmjax.single_stage(fit, outer=outer, pilot=pilot, level=level, restore=pilot >= 10)
    return estimator, {"pilot": pilot, "epochs": epochs}


def _ldr(problem: rmjax.Problem, calls: int, level: float, **given: Any) -> Built:
    """One direction per factor, and a second set for the first date if the budget can fit it."""
    factors = min(problem.inner_shape[1], 10) if len(problem.inner_shape) == 2 else 3
    doubled = 2 * factors <= 10 and factors > 3 and calls >= 4 * factors * problem.dimension
    rank = given.get("rank", min(max(2 * factors if doubled else factors, 3), problem.dimension))
    build = _regression("regress_later", "ldr", rank=rank, degree=_degree(rank, calls))
    return build(problem, calls, level, **{"iterations": 200} | given)


def _polynomial(problem: rmjax.Problem, calls: int, level: float, **given: Any) -> Built:
    build = _regression("regress_later", "polynomial", degree=_degree(problem.dimension, calls))
    return build(problem, calls, level, **given)


def _degree(variables: int, calls: int) -> int:
    """A cubic bends away in the tail, so go higher where there are a hundred rows to a term."""
    affordable = min(calls / 100, 500)
    return max([3, *(k for k in (4, 5, 6) if math.comb(max(variables, 0) + k, k) <= affordable)])


def _regression(estimator: str, fit: str, **defaults: Any) -> Callable[..., Built]:
    def build(problem: rmjax.Problem, calls: int, level: float, **given: Any) -> Built:
        # Enough scenarios to leave a few hundred in the tail, however high the level.
        outer = 2 ** min(max(math.ceil(math.log2(250 / (1 - level))), 18), 24)
        chosen = getattr(rmjax.proxies, fit)(**(settings := defaults | given))
        return getattr(rmjax, estimator)(chosen, samples=calls, level=level, outer=outer), settings

    return build


def _rival(summary: str, name: str, *options: str) -> Method:
    """A method that makes all its choices from the budget."""

    def build(problem: rmjax.Problem, calls: int, level: float, **given: Any) -> Built:
        return getattr(rmjax, name)(budget=calls * problem.cost, level=level, **given), given

    return Method(summary, build, options, nests=not name.startswith("now_"))


METHODS = {
    "auto": Method(
        "The recommended method, with standard errors and an interval for the shortfall",
        _auto,
        ("levels", "tolerance", "seconds", "measure"),
    ),
    "nested": Method("Nested Monte Carlo", _nested, ("inner",)),
    "jackknife": _rival("Nested Monte Carlo less its first-order bias", "jackknife", "threshold"),
    "sequential": _rival("Nested paths, most of them near the VaR", "sequential", "threshold"),
    "multilevel": _rival("Multilevel Monte Carlo over the inner paths", "multilevel", "threshold"),
    "screened": _rival("Nested Sobol paths, most of them in the worst scenarios", "screened"),
    "now-kernel": _rival("Regress-now by kernel ridge regression", "now_kernel"),
    "now-neighbours": _rival("Inner means smoothed over near states", "now_neighbours"),
    "now-adaptive": _rival("Regress-now on a polynomial grown by AIC", "now_adaptive"),
    "now-polynomial": Method(
        "Regress-now on polynomials of the state",
        _regression("regress_now", "polynomial", degree=3),
        ("degree",),
        nests=False,
    ),
    "now-mlp": Method(
        "Regress-now on a deep network of the state",
        _regression("regress_now", "mlp", hidden=(20, 20, 20, 20)),
        nests=False,
    ),
    "now-lstm": Method("An LSTM along the state's dates, on inner means", _lstm, ("pilot",)),
    "later-polynomial": Method(
        "Regress-later on all polynomials of the drivers", _polynomial, ("degree",), nests=False
    ),
    "later-ldr": Method(
        "Regress-later on polynomials in a few learned directions",
        _ldr,
        ("degree", "rank", "iterations"),
        nests=False,
    ),
    "later-relu": Method(
        "Regress-later on a shallow ReLU network",
        _regression("regress_later", "relu", width=100, iterations=200),
        ("width", "iterations"),
        nests=False,
    ),
    "two-stage": Method(
        "Nested Monte Carlo in the scenarios that a regression ranks worst",
        _two_stage,
        ("pilot", "inner", "margin", "strict"),
    ),
}
ALIASES = {"estimate": "auto"}


def named_estimator(
    name: str, problem: rmjax.Problem, budget: int, level: float, threshold: float | None = None
) -> rmjax.Estimator:
    """A method with its default settings on this problem, for a comparison to measure its error."""
    method, usual = METHODS[name], {"threshold": threshold, "strict": False}
    options = {option: usual[option] for option in method.options if option in usual}
    return method.build(problem, budget // problem.cost, level, **options)[0]
