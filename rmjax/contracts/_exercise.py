"""The price of a contract that its holder may exercise at any one of its dates.

A learned rule gives the lower bound, and hindsight less a martingale the upper. The closed-form
martingale leaves part of each date's value unexplained. That part, less its mean over other draws
of the date's drivers, is a further martingale increment, which tightens the upper bound. This is
the bound of Haugh and Kogan, *Pricing American Options: A Duality Approach*, with the closed form
as the inner paths' control variate.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import Record, on_host, power_of_two, take_rows
from .._internal._checks import is_traced, poison, require_count
from .._internal._steps import cond, step, without_derivatives
from ..core._measures import mean_and_error
from ..core._proxy import Fit, Proxy
from ..core._risk import Printout, ShowsFigures, counted, with_error
from ..sampling._drivers import Drivers
from ._backward import FittedSet, Growth, hedge, learn_and_measure
from ._contract import Contract, NettingSet, read_netting_set, require_resolved
from ._martingale import FittedStep, continuation, fresh_drivers, martingale, value_and_law
from ._simulation import (
    LEAST_BLOCKS,
    Count,
    PathSettings,
    block_mean,
    even_drivers,
    running_sum,
    side_by_side,
    simulate,
)
from ._traced import ContractPaths, CrossSection, Date, TracedContract

# The defaults, as `early_exercise` documents them.
_GROWTH = Growth(lambda blocks: blocks.earned, error=0.0005, most_rounds=16)
_WIDE_GAP, _INNER = 0.0075, 64
_KEPT = 128  # paths of each block, for the plot of the boundary and for the nested paths
_FEWEST_OUTER, _MOST_OUTER = 2**6, 2**10  # paths that get nested ones; the gap has little noise
_NESTED_PATHS, _NESTED_NUMBERS = 10 * 2**16, 2**29  # so that nesting takes no longer than pricing
_VECTOR = 512  # nested paths that are simulated together


class ExerciseRule(Record):
    """`rule(date, state)` is whether to exercise, for a holder who has not done so before.

    The arguments are those of the contract's `amount`, and `jax.vmap` batches them. Trust the rule
    only on states like those that the contract's paths reach at that date.
    """

    _contract: TracedContract
    _steps: FittedStep
    _proxies: tuple[Proxy | None, ...]

    def __call__(self, date: Int[ArrayLike, ""], state: PyTree) -> Bool[Array, ""]:
        value, date = self.continuation(date, state), jnp.asarray(date)
        amount = self._contract.amount(date, jax.tree.map(jnp.asarray, state))
        return (amount > value) | (date == self._contract.dates - 1)

    def continuation(self, date: Int[ArrayLike, ""], state: PyTree) -> Float[Array, ""]:
        """The continuation value, discounted to today. It is 0 at the last date."""
        contract, last = self._contract, self._contract.dates - 1
        (date, valid), state = contract.checked_date(date), jax.tree.map(jnp.asarray, state)
        x, following = contract.flat(state), take_rows(self._steps, jnp.minimum(date + 1, last))
        value = continuation(following, x[:, None], contract.amount(date, state)[None])[0]
        if any(proxy is not None for proxy in self._proxies):
            value = jax.lax.switch(date, [Partial(_value, x) for x in self._proxies], x, value)
        return poison(valid, jnp.where(date == last, 0, jnp.maximum(value, following.bounds[0])))


def _value(proxy: Proxy | None, x: Array, usual: Array) -> Array:
    return usual if proxy is None else proxy(x).astype(usual.dtype)


class SampleDecisions(NamedTuple):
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
    inner: Count
    times: tuple[float, ...] | None = eqx.field(static=True, repr=False)
    _decisions: SampleDecisions = eqx.field(repr=False)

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

    Each step of the regression fits the continuation value together with a martingale `M` whose
    increments have mean zero in closed form. On fresh paths, with `tau` the rule's date,

        lower = E[amount(tau) - M(tau)],    upper = E[max over dates of amount - M].

    See Longstaff and Schwartz, *Valuing American Options by Simulation*, and Rogers, *Monte Carlo
    Valuation of American Options*.

    `jax.grad` of either bound is the derivative of `lower` with each path's date held fixed, which
    is the price's own if the rule is the best one. A parameter that moves a jump in the amounts
    gets the difference of whole runs instead.

    Args:
        fit: of the continuation value, from the flattened state, on paths in the money. By default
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
    settings = PathSettings(fit, paths, training, drivers, for_price=True).checked()
    if inner is not None:
        require_count(inner, "inner", 0)

    def price(key: PRNGKeyArray, contract: Contract) -> Price:
        netted = read_netting_set([contract], exercisable=True)
        traced = netted.positions[0].contract
        nested = _affordable_inner(traced) if inner is None else inner
        # The bounds are seldom far apart if the state is one number.
        likely = Partial(_gap_of_round, nested) if nested and traced.inputs > 1 else None
        measured = learn_and_measure(key, netted, settings, Partial(_round), _GROWTH, None, likely)
        fitted, (learned,) = measured.fitted, measured.fitted.fits
        require_resolved(contract, 1.0, [learned])
        with without_derivatives(measured.blocks) as means:
            loose, is_wide, exercised, decisions = _summary(means, measured.sample)
            gap, nested = loose, _affordable_inner(learned.contract) if inner is None else inner
            if nested:
                tighten = Partial(_tightened, fitted, measured.sample, nested, means, loose)
                gap = cond(on_host(is_wide) | (inner is not None), tighten, lambda: loose)
        return Price(
            *_bounds(measured.blocks.earned, gap),
            rule=ExerciseRule(learned.contract, learned.steps, learned.proxies),
            exercised=exercised,
            blocks=measured.blocks.earned,
            paths=measured.paths,
            training=learned.training,
            inner=gap.inner if is_traced(gap.inner) else int(gap.inner),
            times=contract.times,
            _decisions=decisions,
        )

    return price


class _BlockPrices(NamedTuple):
    """Of each block: the lower bound, what hindsight adds, and the shares of the dates."""

    earned: Float[Array, " blocks"]
    regret: Float[Array, " blocks"]
    exercised: Float[Array, "blocks dates"]


class _Decided(NamedTuple):
    """Paths with their martingale's increments, and the rule's choices."""

    paths: ContractPaths
    increments: Float[Array, "dates n"]
    stops: Bool[Array, "dates n"]


class _Gap(NamedTuple):
    """The distance between the bounds, the upper one's standard error, and its nested paths."""

    size: Float[Array, ""]
    error: Float[Array, ""]
    inner: Int[Array, ""]


def _round(
    fitted: FittedSet, turn: Count, live: NettingSet | None
) -> tuple[_BlockPrices, _Decided]:
    """Each block's means, and its first few paths."""
    (learned,) = fitted.fits

    def one(number: Count) -> tuple[_BlockPrices, _Decided]:
        z = fitted.source.draw(learned.contract, number)
        paths = simulate(learned.contract, z)
        paid = None if live is None else live.positions[0].contract.amounts(z)
        return _price(learned.steps, learned.proxy_values(paths), paths, paid)

    return fitted.source.one_round(one, turn, "Pricing")


@functools.partial(step, work="blocked")
def _price(
    steps: FittedStep, given: dict[int, Array], paths: ContractPaths, paid: Array | None
) -> tuple[_BlockPrices, _Decided]:
    hedged = hedge(steps, paths, given, exercisable=True)
    paths = paths if paid is None else paths._replace(amounts=paid)
    decided = _Decided(paths, hedged.increments, hedged.stops)
    return _hindsight(steps, decided), jax.tree.map(lambda x: x[..., :_KEPT], decided)


def _hindsight(steps: FittedStep, decided: _Decided) -> _BlockPrices:
    """The means of the hedged amount at the rule's date, and of what the best date adds.

    Hindsight skips a date that pays the least that continuing can, since no holder gains by taking
    it. See Broadie and Cao, *Improved Lower and Upper Bound Algorithms for Pricing American Options
    by Simulation*.
    """
    amounts, count = decided.paths.amounts, len(decided.stops)
    dates, hedged = jnp.arange(count)[:, None], amounts - running_sum(decided.increments)
    chosen = dates == jnp.min(jnp.where(decided.stops, dates, count), axis=0, keepdims=True)
    earned = jnp.sum(jnp.where(chosen, hedged, 0), axis=0)
    skipped = (amounts == jnp.roll(steps.bounds[:, :1], -1, axis=0)) & (dates < count - 1)
    regret = jnp.max(jnp.where(skipped, -jnp.inf, hedged), axis=0) - earned
    return _BlockPrices(earned.mean(), regret.mean(), chosen.mean(axis=1, dtype=earned.dtype))


@functools.partial(step, work="brief")
def _summary(means: _BlockPrices, kept: _Decided) -> tuple[_Gap, Array, Array, SampleDecisions]:
    """The gap without nested paths, whether it is wide, the shares of the dates, and a sample."""
    error = mean_and_error(means.earned + means.regret).standard_error
    gap = _Gap(means.regret.mean(), error, jnp.zeros((), int))
    shown = kept.paths.states, kept.paths.amounts, kept.stops
    decisions = SampleDecisions(*(side_by_side(x[:LEAST_BLOCKS]) for x in shown))
    is_wide = gap.size > _WIDE_GAP * jnp.abs(means.earned.mean())
    return gap, is_wide, means.exercised.mean(axis=0), decisions


@functools.partial(step, work="brief")
def _bounds(blocks: Float[Array, " blocks"], gap: _Gap) -> tuple[Array, Array, dict[str, Array]]:
    lower, error = block_mean(blocks)
    return lower, lower + gap.size, {"lower": error, "upper": gap.error}


def _nested_paths(contract: TracedContract) -> int:
    """How many each date can afford."""
    return min(_NESTED_PATHS, _NESTED_NUMBERS // contract.width) // contract.dates


def _affordable_inner(contract: TracedContract) -> int:
    return _INNER if _nested_paths(contract) >= _INNER * _FEWEST_OUTER else 0


def _gap_of_round(inner: int, fitted: FittedSet, means: _BlockPrices, kept: _Decided) -> _Gap:
    return _tightened(fitted, kept, inner, means, _summary(means, kept)[0])


def _tightened(
    fitted: FittedSet, kept: _Decided, inner: int, means: _BlockPrices, loose: _Gap
) -> _Gap:
    """The gap with `inner` nested paths, if it is smaller than the `loose` one."""
    contract, steps, *_ = fitted.fits[0]
    outer = min(max(_nested_paths(contract) // inner, _FEWEST_OUTER), _MOST_OUTER)
    given = fitted.key, contract, steps, kept, power_of_two(outer) // LEAST_BLOCKS, inner
    gaps = fitted.source._replace(blocks=LEAST_BLOCKS).one_round(
        lambda block: _nested_gap(block, *given), 0, "Tightening the upper bound"
    )
    return _smaller_gap(means.earned, gaps, inner, loose)


@functools.partial(step, work="brief")
def _smaller_gap(earned: Array, gaps: Float[Array, " blocks"], inner: int, loose: _Gap) -> _Gap:
    size, error = mean_and_error(gaps)
    tight = _Gap(size, jnp.hypot(mean_and_error(earned).standard_error, error), jnp.array(inner))
    return jax.tree.map(lambda x, y: jnp.where(size + error < loose.size, x, y), tight, loose)


@functools.partial(step, work="blocked")
def _nested_gap(
    block: Count,
    key: PRNGKeyArray,
    contract: TracedContract,
    steps: FittedStep,
    kept: _Decided,
    outer: int,
    inner: int,
) -> Float[Array, ""]:
    """What hindsight adds under the finer martingale, on the first `outer` paths of a block."""
    decided = jax.tree.map(lambda x: x[block, ..., :outer], kept)
    z, (dates, fresh) = decided.paths.drivers, steps.fresh.shape

    def surprise(row: tuple[Date, CrossSection]) -> Float[Array, " n"]:
        """The value at a date that its closed-form increment leaves, less the mean of that."""
        date, start = row
        now, following = take_rows(steps, date), take_rows(steps, jnp.minimum(date + 1, dates - 1))
        _, law = value_and_law(now, start)

        def unexplained(new: Float[Array, "fresh n"]) -> Float[Array, " n"]:
            changed = z.at[now.fresh].set(new, mode="drop")
            state, amount, _ = jax.vmap(contract.section, (1, None), -1)(changed, date)
            going_on = jnp.maximum(continuation(following, state, amount), following.bounds[0])
            value = jnp.where(date == dates - 1, amount, jnp.maximum(amount, going_on))
            return value - martingale([law], fresh_drivers(now.fresh, changed))

        own, points = fresh_drivers(now.fresh, z), even_drivers(fresh)
        date_key = jax.random.fold_in(key, block * dates + date)
        others = jax.vmap(lambda k: points(date_key, k, (fresh,), z.dtype))(jnp.arange(inner))
        every = jnp.concatenate(
            [own[None], jnp.broadcast_to(others[..., None], (inner, *own.shape))]
        )
        batch = max(k for k in range(1, _VECTOR // z.shape[1] + 1) if len(every) % k == 0)
        found = jax.lax.map(unexplained, every, batch_size=batch)
        return jnp.mean(found[:1] - found[1:], axis=0)

    extra = jax.lax.map(surprise, (jnp.arange(dates), decided.paths.starts()))
    return _hindsight(steps, decided._replace(increments=decided.increments + extra)).regret
