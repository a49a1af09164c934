"""The price of a contract that its holder may exercise at any one of its dates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import Record
from .._internal._checks import require_count
from .._internal._keys import split
from .._internal._steps import cond, step, without_derivatives
from ..core._measures import mean_and_error
from ..core._proxy import Fit
from ..core._risk import Printout, ShowsFigures, counted, with_error
from ..sampling._drivers import Drivers
from ._backward import Learned, Walk, check_settings, learn, own_values, require_no_overflow, walk
from ._blocks import (
    LEAST_BLOCKS,
    PATHS,
    Paths,
    Source,
    affordable,
    as_count,
    each_block,
    mean_of_rounds,
    most_rounds,
    side_by_side,
    simulate,
    source,
    valued,
    wanted_rounds,
)
from ._contract import Contract, scenario_of
from ._dual import affordable_inner, hindsight, nested_gaps, outer_paths
from ._filtration import in_time_order
from ._gradients import with_derivatives
from ._rule import ExerciseRule
from ._scenario import Scenario
from ._step import Step

_WIDE_GAP = 0.0075  # of the price
_WANTED_ERROR, _GROWTH = 0.0005, 16
_SHOWN = 2_048


class Decisions(NamedTuple):
    """A few paths, for a plot of the boundary."""

    states: Float[Array, "dates inputs n"]
    amounts: Float[Array, "dates n"]
    stops: Bool[Array, "dates n"]


class Price(ShowsFigures, Record):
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
            This and `paths` depend on the draws, so they are arrays under `jit` or `vmap`.
        times: the contract's.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    standard_errors: dict[str, Float[Array, ""]]
    rule: ExerciseRule = eqx.field(repr=False)
    exercised: Float[Array, " dates"]
    blocks: Float[Array, " blocks"]
    paths: int
    training: int = eqx.field(static=True)
    inner: int
    times: tuple[float, ...] | None = eqx.field(static=True, repr=False)
    _decisions: Decisions = eqx.field(repr=False)

    def _figures(self) -> Printout:
        bounds = {"lower": self.lower, "upper": self.upper}
        rows = [
            [name.title(), with_error(x, self.standard_errors[name])] for name, x in bounds.items()
        ]
        title = f"Price from {counted(self.paths)} paths, ± one standard error"
        return Printout(title, [["Bound", "Price"], *rows])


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
        live = scenario_of(contract)
        with without_derivatives((key, live)) as (key, scenario):
            learning, pricing, nesting = split(key, 3)
            ordered = in_time_order(scenario)
            count = paths or affordable(PATHS, scenario)
            origin = source(pricing, drivers, count, scenario, LEAST_BLOCKS)
            nested = affordable_inner(scenario) if inner is None else inner
            outer = min(outer_paths(scenario, nested), origin.size * LEAST_BLOCKS)
            shown = max(outer, _SHOWN) // LEAST_BLOCKS
            first = Partial(_block, origin, shown, np.int32(0), None, np.int32(0))
            learned = learn(learning, *ordered, fit, training, drivers, True, first_use=first)
            fixed = learned, origin, shown
            found, kept = _round(fixed, np.int32(0))
            most = 1 if paths else most_rounds(origin, scenario, _GROWTH)
            rounds = valued(_wanted_rounds(found.earned, most)) if most > 1 else 1
            found = mean_of_rounds(found, lambda turn: _round(fixed, turn)[0], rounds)
            require_no_overflow(found.regret)
            loose, wide, shares, decisions, least = _summary(found, kept, learned.limits)
            gap = loose

            def tightened() -> _Gap:
                finer = nested_gaps(nesting, learned, kept, outer // LEAST_BLOCKS, nested)
                return _tighter(found.earned, loose, finer, nested)

            if nested:
                gap = cond(valued(wide) | (inner is not None), tightened, lambda: loose)
        blocks = with_derivatives(found.earned, _earned, live, fixed, rounds)
        lower, upper, errors = _bounds(blocks, gap)
        rule = ExerciseRule(scenario, learned.steps, learned.proxies, least)
        counts = as_count(rounds) * origin.blocks * origin.size, learned.training
        rest = *counts, as_count(gap.inner), contract.times, decisions
        return Price(lower, upper, errors, rule, shares, blocks, *rest)

    return price


class _Means(NamedTuple):
    """Of each block: the lower bound, what hindsight adds, and the shares of the dates."""

    earned: Float[Array, " blocks"]
    regret: Float[Array, " blocks"]
    exercised: Float[Array, "blocks dates"]


class _Gap(NamedTuple):
    """The distance between the bounds, the upper one's standard error, and its nested paths."""

    size: Float[Array, ""]
    error: Float[Array, ""]
    inner: Int[Array, ""]


def _round(
    fixed: tuple[Learned, Source, int], turn: Any, live: Scenario | None = None
) -> tuple[_Means, tuple[Paths, Walk]]:
    """Each block's means, and its first few paths."""
    learned, origin, kept = fixed
    return each_block(
        "Pricing", lambda block: _block(origin, kept, turn, live, block, learned), origin.blocks
    )


def _block(
    origin: Source, kept: int, turn: Any, live: Scenario | None, block: Any, learned: Learned
) -> Any:
    z = origin.draw(learned.scenario, block, turn)
    paths = simulate(learned.scenario, z)
    paid = None if live is None else live.amounts(z)
    return _price(learned.steps, learned.limits, paths, own_values(learned, paths), paid, kept)


def _earned(fixed: Any, turn: Any, live: Scenario) -> Float[Array, " blocks"]:
    return _round(fixed, turn, live)[0].earned


@step
def _price(steps: Step, limits: Array, paths: Paths, own: Any, paid: Any, kept: int) -> Any:
    found = walk(steps, limits[:, 0], paths, own)
    chosen, earned, regret = hindsight(paths.amounts if paid is None else paid, found, limits)
    means = _Means(earned.mean(), regret.mean(), chosen.mean(axis=1, dtype=earned.dtype))
    return means, jax.tree.map(
        lambda x: x[..., :kept] if x.ndim else x, (paths, found._replace(law=None))
    )


@step
def _wanted_rounds(earned: Float[Array, " blocks"], most: int) -> Array:
    lower, error = mean_and_error(earned)
    return wanted_rounds(error, _WANTED_ERROR * jnp.abs(lower), most)


@step
def _summary(found: _Means, kept: tuple[Paths, Walk], limits: Array) -> tuple[Any, ...]:
    error = mean_and_error(found.earned + found.regret).standard_error
    gap = _Gap(found.regret.mean(), error, jnp.zeros((), int))
    shown = kept[0].states, kept[0].amounts, kept[1].stops
    decisions = Decisions(*(side_by_side(x[:LEAST_BLOCKS]) for x in shown))
    wide = gap.size > _WIDE_GAP * jnp.abs(found.earned.mean())
    return gap, wide, found.exercised.mean(axis=0), decisions, limits[:, 0]


@step
def _tighter(earned: Array, loose: _Gap, finer: Float[Array, " blocks"], inner: int) -> _Gap:
    size, error = mean_and_error(finer)
    tight = _Gap(size, jnp.hypot(mean_and_error(earned).standard_error, error), jnp.array(inner))
    return jax.tree.map(lambda x, y: jnp.where(size + error < loose.size, x, y), tight, loose)


@step
def _bounds(blocks: Float[Array, " blocks"], gap: _Gap) -> tuple[Array, Array, dict[str, Array]]:
    lower = mean_and_error(blocks).value
    error = mean_and_error(jax.lax.stop_gradient(blocks)).standard_error
    return lower, lower + gap.size, {"lower": error, "upper": gap.error}
