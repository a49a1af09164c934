"""How much of a step's risk has arrived at a time between two dates.

A contract gives its states only at its dates. Between them its drivers are read as a Brownian
motion on a clock. Within a step the state is taken to be a linear diffusion, whose reversion and
volatility are constant. The step's own drivers show its covariance, and the way in which it carries
on the last step's drivers shows its drift. That gives the variance of the step's gain by any time.
It is even for a stock, late for a rate that reverts to its mean, and early for a discount factor.

No clock serves where the volatility is itself random within a step, the state jumps, or the steps
do not agree on the drift. A window that cuts such steps is refused.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import matmul, on_device, on_host, resized, take_rows
from .._internal._blocks import map_blocks
from .._internal._checks import Valid, known, poison, require
from .._internal._jumps import jumping, split_off
from .._internal._steps import step
from .._internal._tracing import equations
from ..proxies._standard import reciprocal
from ._backward import FittedSet
from ._martingale import deltas
from ._netting import Clock, Holding, hold
from ._traced import NO_GRADIENT, TracedContract, rotated, unrotated

Response = Float[Array, "dates paths fresh numbers"]

UNTIMED = (
    "The contract's dates do not say when its risk arrives, so its value between them is not known"
    " closely enough. Its state jumps, or its volatility changes within a step, or it reverts in a"
    " way that these dates cannot show. Give the contract more dates, with amounts of 0 where"
    " nothing is paid. For a margin period, it is enough to put them one margin period apart."
)
_CELLS = 256  # of a step, within each of which the clock runs evenly
_PATHS = 16, 64  # the fewest and the most that are differentiated
_TERMS = 256  # of a binomial series, which then reaches a reversion of 2.2 in one step
_SHORTEST = 1e-3  # of the longest step, since a first date may be today
_EVEN = 0.03  # steps whose lengths differ by less, as calendar quarters do, are equally long
TOLERANCE = 0.02  # the relative error of a figure, beyond which it is refused
_LOADINGS = 3  # drivers for each number of a state, beyond which they are taken for inner steps
_EXACT = 1e-6  # a logarithm whose variance over the paths is less is the same on all of them
_ROUGH = 0.25  # a margin's error under Heston's model, over the variance of a log volatility ratio
_GROWING = 0.15  # an integral's error under Merton's model, over the exposure's growth in a step
_MATERIAL = 0.005  # of the martingale's linear variance; with less, jumps hardly move a tail


def most_dates(years: np.ndarray, length: float) -> int:
    """In a window of so many years, whose ends may be rounded."""
    ends = np.searchsorted(years, years + length + 1e-6 * years[-1], side="right")
    return int(np.max(ends - np.arange(len(years))))


def needs_clock(fitted: FittedSet) -> bool:
    """Whether integrals over time need one, since a state reverts, may do so unseen, or jumps."""
    market, lengths = fitted.market, np.diff(fitted.netted.years, prepend=0)
    unseen = lengths[0] > 2 * lengths[1:].max(initial=0) and market.drivers > 1
    if unseen or any(known(fit.reverts) is not False for fit in fitted.fits):
        return True
    shift = on_device(np.zeros(market.drivers), market.dtype)
    arrays, movable = split_off((market, shift), shift)
    return jumping(_shifted_states, movable, arrays, shift)[0]


def _shifted_states(given: tuple[TracedContract, Array], z: Array) -> Array:
    return given[0].flat_states(z + given[1])


def timing(
    fitted: FittedSet, dates: Array, window: Array | None, reported: Array | None = None
) -> tuple[Clock, Valid, Holding]:
    """The clock, whether it serves for integrals over time, and the paths on which it was found.

    One that does not serve for the `window` or the `reported` times is refused.
    """
    z = fitted.source.draw(fitted.fits[0].contract, np.uint32(0))
    held = hold(fitted, z, None)
    try:
        own, carried, states, pushed = _responses(fitted.market, z, fitted.fits[0].steps.fresh)
    except NO_GRADIENT:  # The clock then runs evenly, which is wrong for a state that reverts.
        even = sum((fit.reverts for fit in fitted.fits), np.int32(0)) == 0
        timed = require(even | (window is None and reported is None), UNTIMED)
        return Clock(poison(timed, dates)), even, held
    # A step's gain on the pushed paths is the sum of its increment and its residual.
    gains = map_blocks(lambda z: take_rows(hold(fitted, z, None)[1:3], None), pushed, len(z))
    length = on_device(0.0 if window is None else window, dates.dtype)
    # rmjax's models of rates give `accumulate` a clock. One step cannot show what they do.
    calls, alone = equations(fitted.market.paths.program.jaxpr), not fitted.netted.years[:-1].any()
    rates = alone and any(x.params.get("name") == "accumulate" and x.invars[1:] for x in calls)
    found = _clock(own, carried, states, gains, held, dates, length, reported, alone, rates)
    timed, integrable = on_host(found[1])
    return Clock(dates, poison(require(timed, UNTIMED), found[0])), integrable, held


@functools.partial(step, work="brief")
def _responses(
    market: TracedContract, z: Float[Array, "n drivers"], fresh: Int[Array, "dates fresh"]
) -> tuple[Response, Response, Float[Array, "dates paths numbers"], Float[Array, "pushed drivers"]]:
    """The derivatives to each step's drivers of the state at its end, and of the next state.

    Then come the states, and whole blocks of the same few paths with each driver at 1 and at -1.
    """
    n, z = len(z), rotated(market.rotation, z[: np.clip(len(z) // fresh.size, *_PATHS)])
    states = jax.vmap(market.flat_states, out_axes=1)

    def of_driver(date: Array, driver: Array) -> tuple[Array, Array, Array]:
        push = jnp.broadcast_to(jax.nn.one_hot(driver, z.shape[1], dtype=z.dtype), z.shape)
        moves = jnp.nan_to_num(jax.jvp(states, (z,), (push,))[1], posinf=0, neginf=0)
        return moves[date], moves[date + 1], jnp.stack([jnp.where(push, x, z) for x in (1, -1)], 1)

    of_step, steps = jax.vmap(of_driver, (None, 0), 1), (jnp.arange(len(fresh)), fresh)
    own, carried, pushed = jax.lax.map(lambda row: of_step(*row), steps)
    pushed = unrotated(market.rotation, pushed.reshape(-1, z.shape[1]))
    return own, carried, states(z), resized(pushed, -(-len(pushed) // n) * n)


@functools.partial(step, work="brief")
def _clock(
    own: Response,
    carried: Response,
    states: Float[Array, "dates paths numbers"],
    pushed: tuple[Array, Array],
    held: Holding,
    dates: Float[Array, " dates"],
    window: Float[Array, ""],
    reported: Array | None,
    alone: bool,
    has_rates: bool,
) -> tuple[Float[Array, "dates cells+1"], Bool[Array, " 2"]]:
    """A clock's shares; whether it serves for these times, and whether for integrals."""
    lengths = jnp.diff(dates, prepend=0)
    lengths = jnp.maximum(lengths, _SHORTEST * lengths.max())
    unit = reciprocal(abs(own).max(axis=(0, 1, 2), keepdims=True))
    own, carried, even = unit * own, unit * carried, np.linspace(0, 1, _CELLS + 1, dtype=own.dtype)
    if not alone:
        gains = jnp.moveaxis(jnp.add(*pushed), 1, 0).reshape(len(dates), -1)
        gains = gains[:, : 2 * own[..., 0].size].reshape(len(dates), *own.shape[:3], 2)
        slopes = jnp.moveaxis(jnp.diagonal(gains[..., 0] - gains[..., 1]), 2, 0)
        sides, errors = _either_side(own, carried, states, lengths)
        passed, doubt = _arrivals(slopes * reciprocal(abs(slopes).max()), sides, lengths, even)
    else:  # One step shows no drift, but its inner steps may show that they are not alike.
        units = own[-1] * reciprocal(jnp.linalg.norm(own[-1], axis=1, keepdims=True))
        passed, errors = jnp.array([even] * len(dates)), abs(units).var(axis=0).sum(axis=0)
        shares = jnp.sum(_whitened(units)[0] ** 2, axis=(0, 2))  # of the state's moves, by driver
        unlike = jnp.nan_to_num(shares.max() / shares.mean(where=shares > 1e-4) - 1) / 2
        doubt = has_rates + unlike * (own.shape[2] > _LOADINGS * own.shape[3])

    # Each driver is timed by the best of the numbers that it moves. One that moves none is a jump.
    errors = jnp.where((own != 0).any(axis=1), errors[None, None], jnp.inf).min(axis=2)
    weights = jax.vmap(deltas)(held.laws)
    weights = jnp.sum((weights * reciprocal(abs(weights).max())) ** 2, axis=2)
    jumps = jnp.sum(weights * (errors == jnp.inf)) > _MATERIAL * weights.sum()
    error = doubt + jnp.sum(weights * jnp.nan_to_num(errors, posinf=0)) * reciprocal(weights.sum())
    starts, wanted = dates - lengths, dates if reported is None else reported
    ends = jnp.append(jnp.minimum(starts + window, dates[-1]), wanted)
    cut = jnp.min(abs(ends[:, None] - jnp.append(0, dates)[None]), axis=1)
    # Without a window, the clock matters as far as the exposure grows within the steps.
    before, after = (abs(held.values + x).mean(1) for x in (0, held.increments + held.residuals))
    growth = matmul(lengths, after - before) * reciprocal(matmul(lengths, after + before) / 2)
    integrable = (window > 0) | (_GROWING * jnp.maximum(jumps, doubt) * growth <= TOLERANCE)
    timed = jnp.where(jumps, 1, error) * cut[: len(dates)].mean() * reciprocal(window) <= TOLERANCE
    timed &= integrable | (cut[len(dates) :] == 0).all()
    # A window is exact for jumps if it holds whole steps. So each then arrives all at once.
    return jnp.where(jumps & (window > 0), even[None] > 0.5, passed), jnp.stack([timed, integrable])


def _either_side(
    own: Response, carried: Response, states: Array, lengths: Float[Array, " dates"]
) -> tuple[Float[Array, "3 dates-1 paths fresh numbers"], Float[Array, " numbers"]]:
    """For each pair of steps, the state's moves: in the first, carried on, and in the second.

    They are in units in which the drift is linear. Where the numbers are more than the drivers
    need, as a stock and its average are, those that are most like a diffusion weigh the most. The
    second result is the error of a margin on each number.
    """
    sides = jnp.stack([own[:-1], carried[:-1], own[1:]])
    norms = jnp.linalg.norm(sides, axis=3)
    moves, sides = (norms > 0).all(axis=0), sides * reciprocal(norms)[:, :, :, None]
    first, then, now = jnp.log(jnp.where(moves[None], norms, 1))
    ratios = (lengths[:-1] / lengths[1:])[:, None, None]

    def mean(x: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
        count = moves.sum(axes, x.dtype, keepdims=True)
        return jnp.sum(moves * x, axes, keepdims=True) * reciprocal(count)

    def spread(x: Array, axes: tuple[int, ...] = (1,)) -> Array:
        return mean((x - mean(x, axes)) ** 2)

    # The drift is linear in a power of the number: a rate itself, or the logarithm of a price.
    kept, change = then - first, then - now - jnp.log(ratios) / 2
    growth = jnp.nan_to_num(jnp.diff(jnp.log(abs(states)), axis=0), posinf=0, neginf=0)
    power = mean((kept - mean(kept, (1,))) * growth) * reciprocal(spread(growth))
    read = kept - power.clip(0, 1) * growth
    # Units that change by date, as an average's do, cancel between equal steps of one volatility.
    steady = 2 * spread(change, (0, 1)) + _EXACT < spread(read, (0, 1))
    read = jnp.where(steady & (abs(ratios - 1).max() < _EVEN), change, read)
    # Another number's pull turns a move. It is ignored if it is mostly noise, as a volatility's is.
    drift, noise, cosines = mean(read, (1,)), spread(read), jnp.sum(sides[0] * sides[1], axis=2)
    pulled = (mean(1 - cosines) > _EXACT) & (noise < mean(read) ** 2 + _EXACT)
    # A reversion that differs by path, as where a fund gets premiums, must show in the mean move.
    reverts = (noise < _EXACT) | (2 * jnp.log(mean(jnp.exp(kept))) < mean(read))
    drift *= jnp.where(drift < 0, reverts, pulled)
    errors = _ROUGH * spread(change)  # and a long first step magnifies the noise in the next drift
    errors += (drift[:1] != 0) * noise**0.5 * (ratios[:1] - 1).clip(0) / own.shape[1]
    # A change of volatility is taken to come at the date. That is a guess if there are inner steps.
    if own.shape[2] > own.shape[3]:
        shifts = abs(mean(drift * (1 + ratios) / 2 - change)) / 2
        errors += ~pulled * shifts + (len(own) == 2) * jnp.max(pulled * shifts)
    unsteady = spread(drift * lengths.mean() / lengths[1:, None, None], (0,)) ** 0.5
    unlike = errors + noise**0.5 + jnp.where(pulled, 0.1, unsteady + mean(change).clip(0))
    sides = sides.at[0].set(jnp.where(pulled[:, :, None], sides[0], sides[1]))
    sizes = moves[None] * jnp.exp(jnp.stack([then - now - drift, then - now, 0 * now]))
    return sides * (sizes / (1 + 100 * unlike[None]))[:, :, :, None], errors[0, 0]


def _whitened(moves: Float[Array, "*n fresh numbers"]) -> tuple[Array, Array]:
    """Orthonormal directions of the drivers that move a state, and the map from a move to them."""
    axes, sizes, numbers = jnp.linalg.svd(moves, full_matrices=False)
    sizes = (sizes * (sizes > 1e-4 * sizes[..., :1]))[..., None, :]
    return axes * (sizes > 0), numbers.mT * reciprocal(sizes)


def _arrivals(
    slopes: Float[Array, "dates paths fresh"],
    sides: Float[Array, "3 dates-1 paths fresh numbers"],
    lengths: Float[Array, " dates"],
    grid: Float[np.ndarray, " points"],
) -> tuple[Float[Array, "dates points"], Float[Array, ""]]:
    """The share of each step's variance that has come by each point, and a margin's error.

    A step carries a move `x` to `x A`, and so a covariance `V` to `E V = A' V A`. Of its own
    covariance, the last share `s` of its time brings `(E^s - 1) / (E - 1) V`, which is a binomial
    series in `E - 1`. Each step is timed with its own drift and with the next one's, which must
    agree. The first step has only the latter, as `A` to the power of the ratio of their lengths.
    """
    # A mean margin weighs the paths by their deviations, and not by their variances.
    slopes *= reciprocal(jnp.linalg.norm(slopes, axis=2, keepdims=True)) ** 0.5
    slopes = jnp.stack([slopes[:-1], slopes[1:]])[..., None]
    slopes *= reciprocal(jnp.sum(slopes**2, axis=(2, 3), keepdims=True)) ** 0.5
    axes, units = _whitened(sides[::2])
    before, pull = (matmul(x[None], units) for x in (sides[0], sides[1] - sides[0]))
    pull = matmul(jnp.linalg.pinv(before, rtol=1e-5), pull)
    powers = (jnp.stack([lengths[:-1], lengths[1:]]) / lengths[None, 1:])[..., None, None, None]
    identity = jnp.broadcast_to(jnp.eye(pull.shape[-1], dtype=pull.dtype), pull.shape)

    def horner(x: Array, n: Any) -> tuple[Array, None]:
        return identity + (powers - n) / (n + 1) * matmul(x, pull), None

    carry = jax.lax.scan(horner, identity, np.arange(_TERMS // 4, dtype=pull.dtype)[::-1])[0]

    def advance(last: tuple[Array, ...]) -> tuple[Array, ...]:
        n, x, terms = last
        x = matmul(matmul(carry, x), carry.mT) - x
        return n + 1, x, terms.at[..., n].set(jnp.einsum("abpii->ab", x))

    seen, orders = matmul(axes.mT, slopes), np.arange(_TERMS, dtype=grid.dtype)[:, None]
    start: Any = 1, matmul(seen, seen.mT), jnp.zeros((*seen.shape[:2], _TERMS), seen.dtype)
    _, rest, terms = jax.lax.while_loop(
        lambda last: (last[0] < _TERMS) & (abs(last[1]).max() > 1e-7), advance, start
    )
    lost = jnp.nan_to_num(abs(rest).sum(axis=(2, 3, 4)), nan=1).clip(0, 1)[..., None]
    binomials = np.cumprod((1 - grid - orders) / (orders + 1), axis=0)
    passed = grid[None, None] - matmul(jnp.where(lost < 1, terms, 0), binomials)
    borrowed = jnp.concatenate([passed[0], passed[1, -1:]])
    shown = jnp.append(False, sides.any(axis=(0, 2, 3, 4)))  # whether a step carries anything on
    own = jnp.where(shown[:, None], jnp.pad(passed[1], ((1, 0), (0, 0))), borrowed)
    gaps = abs(jnp.diff(own - borrowed)) / (abs(jnp.diff(own + borrowed)) + 0.2 / _CELLS)
    doubt = jnp.maximum(lost.max(), jnp.max(shown[1:, None] * gaps[:-1]))
    return jax.lax.cummax(own.clip(0, 1), axis=1), doubt
