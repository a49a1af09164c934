"""The price of a contract that its holder may exercise at any one of its dates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._internal._arrays import Record
from .._internal._checks import is_traced, require_count
from .._internal._keys import split
from .._internal._progress import announce
from .._internal._steps import on_device
from ..core._proxy import Fit
from ..sampling._drivers import Drivers
from ._backward import Learned, bounds, check_settings, learn, walk
from ._blocks import (
    LEAST_BLOCKS,
    PATHS,
    Source,
    affordable,
    block_error,
    enough_blocks,
    simulate,
    source,
)
from ._contract import Contract, scenario_of
from ._gradients import tangents, values_of
from ._nested import affordable_inner, nested_gaps
from ._rule import ExerciseRule

_WIDE_GAP = 0.0075  # of the price
_WANTED_ERROR, _GROWTH = 0.0005, 16
_SHOWN = 2_048


class Decisions(NamedTuple):
    """A few paths, for a plot of the boundary."""

    states: Float[np.ndarray, "dates inputs n"]
    amounts: Float[np.ndarray, "dates n"]
    stops: Bool[np.ndarray, "dates n"]


class Price(Record):
    """Two bounds on a price, which hold up to their standard errors however good the fit is.

    Attributes:
        lower: what the learned rule earns on fresh paths. It is usually the nearer bound.
        upper: what hindsight earns on them, after a martingale has been taken off.
        standard_errors: of `"lower"` and `"upper"`.
        rule: `rule(date, state)` is whether to exercise.
        exercised: the probability of taking the amount at each date. Paths that were not exercised
            before take it at the last.
        blocks: independent estimates whose mean is `lower`. Their derivatives give the standard
            error of a Greek.
        paths, training: how many paths measured the bounds, and how many the rule was fitted to.
        inner: the nested paths behind `upper` for each path and date, or 0.
        times: the contract's.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    standard_errors: dict[str, Float[Array, ""]]
    rule: ExerciseRule = eqx.field(repr=False)
    exercised: Float[Array, " dates"]
    blocks: Float[Array, " blocks"]
    paths: int = eqx.field(static=True)
    training: int = eqx.field(static=True)
    inner: int = eqx.field(static=True)
    times: tuple[float, ...] | None = eqx.field(static=True, repr=False)
    _decisions: Decisions = eqx.field(repr=False)


def early_exercise(
    fit: Fit | None = None,
    *,
    paths: int | None = None,
    training: int | None = None,
    inner: int | None = None,
    drivers: Drivers | None = None,
) -> Callable[[PRNGKeyArray, Contract], Price]:
    """Bounds on `max over stopping dates of E[amount]`, by backward regression.

    The amount is paid exactly once. For a right that may lapse, floor it at 0.

    Each step of the regression fits the value of going on together with a martingale `M` whose
    increments have mean zero in closed form. On fresh paths, with `tau` the rule's date,

        lower = E[amount(tau) - M(tau)],    upper = E[max over dates of amount - M].

    See Longstaff and Schwartz, *Valuing American Options by Simulation*, and Rogers, *Monte Carlo
    Valuation of American Options*.

    `jax.grad` of either bound is the derivative of `lower` with each path's date held fixed. That
    is the price's own if the rule is the best one and the amounts are continuous in the drivers.

    Args:
        fit: of the value of going on, from the flattened state, on paths in the money. By default
            the martingale's own fit serves. The martingale is the same for any `fit`.
        paths: that measure the bounds. By default 65,536, or fewer if they are very long, and
            then up to 16 times as many, to bring the standard error to 0.05% of the price.
        training: paths for the regression, which are held in memory together. By default 65,536,
            or 16,384 for a state of one number.
        inner: nested paths for each date, to tighten the upper bound; 0 for none. By default 64 are
            used if the bounds are over 0.75% apart and the dates are not too many.
        drivers: by default, blocks of Sobol points with independent scrambles.

    >>> import jax, rmjax
    >>> put = rmjax.problems.bermudan_put(dates=4)
    >>> price = rmjax.early_exercise(paths=16_384, training=4_096)(jax.random.key(0), put)
    >>> round(float(price.lower), 2), round(float(price.upper), 1)
    (4.36, 4.4)
    """
    check_settings(fit, paths, training, drivers)
    if inner is not None:
        require_count(inner, "inner", 0)

    def price(key: PRNGKeyArray, contract: Contract) -> Price:
        traced = scenario_of(contract)
        key, scenario = values_of("early_exercise", (key, traced))
        learning, pricing, nesting = split(key, 3)
        with jax.core.eval_context():
            learned = learn(learning, scenario, fit, training, drivers, exercisable=True)
            count = paths or affordable(PATHS, scenario)
            origin = source(pricing, drivers, count, scenario, LEAST_BLOCKS)
            blocks, spans, chosen, decisions = _measure(learned, origin, paths is None)
            origin = origin._replace(blocks=len(blocks))
            errors = {"lower": block_error(blocks), "upper": block_error(blocks + spans)}
            gap, used = spans.mean(), inner or 0
            if inner is None and gap > _WIDE_GAP * abs(blocks.mean()):
                used = affordable_inner(scenario)
            if used:
                finer = nested_gaps(nesting, learned, drivers, used)
                if finer.mean() + block_error(finer) < gap:
                    gap = finer.mean()
                    errors["upper"] = np.hypot(errors["lower"], block_error(finer))
                else:
                    used = 0
        shares = np.bincount(chosen.ravel(), minlength=scenario.dates) / chosen.size
        figures: Any = blocks.mean(), blocks.mean() + gap, errors, shares, blocks, learned.least
        lower, upper, errors, shares, blocks, least = on_device(figures, scenario.dtype)
        if is_traced(traced):
            paid = chosen[:, None, None] == np.arange(scenario.dates)[:, None]
            moves = tangents([traced], origin, paid, np.ones((len(paid), 1, 1, 1)))[:, 0, 0]
            lower, upper, blocks = lower + moves.mean(), upper + moves.mean(), blocks + moves
        rule = ExerciseRule(scenario, learned.steps, learned.proxies, least)
        counts = chosen.size, learned.training, used
        return Price(lower, upper, errors, rule, shares, blocks, *counts, contract.times, decisions)

    return price


def _measure(learned: Learned, origin: Source, extend: bool) -> tuple[Any, ...]:
    """Each block's lower bound and gap, each path's date, and the first few paths."""
    lower: list[float] = []
    spans, chosen, shown, total = [], [], None, origin.blocks
    while (block := len(lower)) < total:
        announce("Pricing", block, total)
        paths = simulate(learned.scenario, origin, block)
        found = walk(learned, paths)
        earned, regret = bounds(learned, found)
        lower.append(earned.mean())
        spans.append(regret.mean())
        chosen.append(found.stops.argmax(axis=0).astype(np.min_scalar_type(len(found.stops))))
        if shown is None:
            shown = Decisions(
                *(x[..., :_SHOWN].copy() for x in (paths.states, paths.amounts, found.stops))
            )
        if extend and len(lower) == origin.blocks and np.mean(lower):
            excess = block_error(np.array(lower)) / (_WANTED_ERROR * abs(np.mean(lower)))
            total = enough_blocks(origin, learned.scenario, excess, _GROWTH)
    announce("Pricing", total, total)
    return np.array(lower), np.array(spans), np.array(chosen), shown
