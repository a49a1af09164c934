"""A network as the rule, trained by gradients through the simulator.

This is the method of Buehler, Gonon, Teichmann and Wood, *Deep Hedging*. Where the action reaches a
jump, those gradients are blind. The actions are then also tried with noise, and the measure is
differentiated through the paths' weights, which gives the likelihood-ratio estimator.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import length, matmul, power_of_two, replace, reshaped, take_rows
from .._internal._steps import step
from .._internal._tracing import Traced
from ..contracts._simulation import PathBlocks
from ..contracts._traced import Date, TracedContract
from ..optimize._trainer import Descent, descend
from ..proxies._standard import reciprocal
from ._decisions import Action, Course, Draws, Held, Product, Range, count_faults

BATCH, STEPS = 512, 2_000
_WIDTH, _MOST_WIDTH = 24, 128  # of the hidden layers, which get 8 more units for each action
_RATES = 0.02, 0.01  # Adam's at its peak, without noise and with it
_SOFTNESS = 0.5, 0.01  # of the bounds in training, at first and at last, as a share of the reach
_FIRST_NOISE = 0.6  # of the actions for the likelihood ratio, in the same terms
_NOISY_REACH = 8  # times the usual one, since a fixed cost rewards actions that are few and large
_TRIALS, _DAMPING = 6, 0.7  # of the search for the reach, which costs in its square would upset
_OVERSHOOT = 1.25  # of a squashed output, so that it can reach the bounds
_FAR = 1e6  # so many reaches away, a bound is as good as infinite


class Weights(NamedTuple):
    """Two hidden layers, and a direct term. Each date has a bias of its own."""

    first: Float[Array, "inputs width"]
    by_date: Float[Array, "dates width"]
    second: Float[Array, "width width"]
    bias: Float[Array, " width"]
    last: Float[Array, "width actions"]
    direct: Float[Array, "inputs actions"]
    offset: Float[Array, " actions"]
    log_gain: Float[Array, " actions"]


class Network(eqx.Module):
    """The rule. Its outputs from -1 to 1 span the actions within `reach` of the idle one.

    Attributes:
        centre, gain: standardise the market, what is held, and two functions of the date.
        rigid: whether derivatives leave the actions fixed.
        squashed: whether the outputs are bounded, so that noise can always reach another action.
    """

    weights: Weights
    centre: Float[Array, " inputs"]
    gain: Float[Array, " inputs"]
    reach: Float[Array, ""]
    rigid: bool = eqx.field(static=True)
    squashed: bool = eqx.field(static=True, default=False)

    def __call__(
        self, product: Product, date: Date, market: PyTree, held: Held, bounds: Range
    ) -> Action:
        wish, _ = self.wish(product, date, market, held, bounds)
        return jnp.clip(jax.lax.stop_gradient(wish) if self.rigid else wish, *bounds)

    def wish(
        self, product: Product, date: Date, market: PyTree, held: Held, bounds: Range
    ) -> tuple[Action, Action]:
        """The action before it is bounded, and the unit in which the network gives it."""
        w, x = self.weights, (_inputs(product, date, market, held) - self.centre) * self.gain
        hidden = jax.nn.relu(matmul(x, w.first) + w.by_date[date])
        hidden = jax.nn.relu(matmul(hidden, w.second) + w.bias)
        output = (matmul(hidden, w.last) + matmul(x, w.direct) + w.offset) * jnp.exp(w.log_gain)
        output = _OVERSHOOT * jnp.tanh(output) if self.squashed else output
        least, most = bounds.within(self.reach)
        return (least + most) / 2 + (most - least) / 2 * output, (most - least) / 2


def _inputs(product: Product, date: Date, market: PyTree, held: Held) -> Float[Array, " inputs"]:
    left = (1 - (date + 1) / product.market.dates).astype(held.dtype)
    return jnp.hstack([product.market.flat(market), held, left, jnp.sqrt(abs(left))])


def draw_paths(source: PathBlocks, market: TracedContract, paths: int) -> Draws:
    """At least so many paths, in whole batches."""
    size = min(max(source.size, BATCH), power_of_two(max(paths, BATCH)))
    source = source._replace(size=size, blocks=-(-paths // size))
    blocks = source.one_round(functools.partial(source.draw, market), 0, "Simulating")
    return reshaped(blocks, -1, market.drivers)


@step
def untrained(
    key: PRNGKeyArray, product: Product, markets: PyTree, rigid: bool
) -> tuple[Network, Int[Array, "dates 4"]]:
    """A first network, in units that random actions show; and the faults that those meet.

    The reach is the size of noise in the actions that moves the total as much as the market does.
    """
    markets, (for_noise, *keys) = take_rows(markets, np.s_[:BATCH]), jax.random.split(key, 3)
    dates, count, dtype = product.market.dates, product.actions, product.start.dtype
    noise = jax.random.uniform(for_noise, (length(markets), dates, count), dtype, -0.25, 1.25)

    def noisy(reach: Array) -> Course:
        def one(markets: PyTree, noise: Array) -> Course:
            def rule(_: Product, date: Date, __: PyTree, ___: Held, bounds: Range) -> Action:
                least, most = bounds.within(reach)
                return jnp.clip(least + noise[date] * (most - least), least, most)

            return product.follow(rule, markets)

        return jax.vmap(one)(markets, noise)

    def trial(carry: tuple[Array, Array], number: Array) -> tuple[PyTree, PyTree]:
        reach, idle = carry
        courses = noisy(jnp.where(number > 0, reach, 0))
        totals = courses.amounts.sum(axis=1)
        idle = jnp.where(number > 0, idle, totals)
        ratio = jnp.std(idle - idle[0]) * reciprocal(jnp.std(totals - idle))
        # With no risk to compare with, the actions span their bounds, or else a unit.
        spanning = 10 * abs(courses.actions).max() / reach + 1
        other = jnp.where(courses.is_unbounded() | (number == 0), 1, spanning)
        reach *= jnp.where(ratio > 0, ratio**_DAMPING, other).clip(None, 1e3)
        x = jax.vmap(jax.vmap(_inputs, (None, 0, 0, 0)), (None, None, 0, 0))(
            product, jnp.arange(dates), markets, courses.held
        )
        centre = x[0, 0] + jnp.mean(x - x[:1, :1], axis=(0, 1))
        spread = jnp.std(x - x[:1, :1], axis=(0, 1))
        return (reach, idle), (centre, reciprocal(spread), count_faults(product, markets, courses))

    start = jnp.ones((), dtype), jnp.zeros(len(noise), dtype)
    (reach, _), (centres, gains, faults) = jax.lax.scan(trial, start, jnp.arange(_TRIALS))
    inputs, width = centres.shape[1], min(_WIDTH + 8 * count, _MOST_WIDTH)
    first, second = (
        jax.random.normal(key, (rows, width), dtype) * rows**-0.5
        for key, rows in zip(keys, (inputs, width), strict=True)
    )
    zeros = functools.partial(jnp.zeros, dtype=dtype)
    last = zeros((width, count)), zeros((inputs, count)), zeros(count), zeros(count)
    weights = Weights(first, zeros((dates, width)), second, zeros(width), *last)
    return Network(weights, centres[-1], gains[-1], reach, rigid), faults.max(axis=0)


@functools.partial(step, work="tiled")
def train(
    key: PRNGKeyArray,
    product: Product,
    network: Network,
    markets: PyTree,
    measure: Traced,
    steps: Int[Array, ""],
    last_noise: Float[Array, ""] | None,
) -> Network:
    """Minimise the measure of batches, which are consecutive paths and so evenly spread."""
    import optax

    if with_noise := last_noise is not None:
        network = replace(network, squashed=True, reach=_NOISY_REACH * network.reach)
    dtype, batches = product.start.dtype, length(markets) // BATCH

    def loss(weights: Weights, number: Array) -> Float[Array, ""]:
        now, done = replace(network, weights=weights), (number / steps).astype(dtype)
        first, last = _SOFTNESS if last_noise is None else (_FIRST_NOISE, last_noise)
        share = first * (last / first) ** done
        cut = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=BATCH)
        batch = jax.tree.map(lambda x: cut(x, number % batches * BATCH), markets)
        if with_noise:
            # Each path is run with opposite noises, so that its market's own effect cancels.
            shape = BATCH // 2, product.market.dates, product.actions
            noise = jax.random.normal(jax.random.fold_in(key, number), shape, dtype)
            batch = take_rows(batch, np.arange(BATCH) % len(noise))
            totals, scores = jax.vmap(_with_noise, (None, None, None, 0, 0))(
                product, now, share, batch, jnp.vstack([noise, -noise])
            )
            return measure(-totals, jax.nn.softmax(scores))
        totals = jax.vmap(_with_soft_bounds, (None, None, None, 0))(product, now, share, batch)
        return measure(-totals, jnp.full(BATCH, 1 / BATCH, dtype))

    def rate(number: Array) -> Array:
        done = (number + 1) / (steps + 1)
        return _RATES[with_noise] * jnp.minimum(20 * done, 1 - done)

    optimizer = optax.flatten(optax.chain(optax.zero_nans(), optax.adam(rate, b2=0.99, eps=1e-20)))
    start = Descent(network.weights, optimizer.init(network.weights))
    return replace(network, weights=descend(loss, optimizer, start, 0, steps)[0].parameters)


def _with_soft_bounds(product: Product, network: Network, share: Array, markets: PyTree) -> Array:
    """A path's total. The bounds are rounded off, so that a wish beyond them has a gradient."""

    def rule(*given: PyTree) -> Action:
        (wish, unit), (least, most) = network.wish(*given), given[-1].within(_FAR * network.reach)
        wish, width = _finite_gradient(wish), share * jax.lax.stop_gradient(unit)

        def rounding(x: Action) -> Action:
            size = jnp.sqrt(x**2 + width**2 + jnp.finfo(x.dtype).tiny)
            return width**2 / (2 * (abs(x) + size))

        soft = jnp.clip(wish, least, most) + rounding(least - wish) - rounding(wish - most)
        return jnp.clip(soft, least, most)

    return product.follow(rule, markets).amounts.sum()


def _with_noise(
    product: Product, network: Network, share: Array, markets: PyTree, noise: Array
) -> tuple[Array, Array]:
    """A path's total, and a zero whose gradient is that of the log-likelihood of its actions."""
    fixed, dates = jax.lax.stop_gradient(network), jnp.arange(len(noise))

    def rule(*given: PyTree) -> Action:
        wish, unit = fixed.wish(*given)
        return jnp.clip(wish + share * unit * noise[given[1]], *given[-1])

    def score(date: Date, market: PyTree, held: Held) -> Array:
        wish, unit = network.wish(product, date, market, held, product.range(date, market, held)[0])
        change = wish - jax.lax.stop_gradient(wish)
        return jnp.sum(noise[date] * change * reciprocal(share * unit))

    course = product.follow(rule, markets)
    return course.amounts.sum(), jax.vmap(score)(dates, markets, course.held).sum()


@jax.custom_vjp
def _finite_gradient(x: Action) -> Action:
    """The identity. A path on which the amount has no slope, as a root at 0, teaches nothing."""
    return x


_finite_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0),))
