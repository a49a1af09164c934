"""The derivatives of a risk's figures, as means of the payoff's pathwise derivatives.

Those of the mean, the VaR and the ES are its means overall, given `L = VaR`, and given `L >= VaR`.
A proxy says which scenarios those are, so the estimator's own work is never differentiated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import as_count, matmul, power_of_two, replace
from ..._internal._batching import map_rows
from ..._internal._checks import is_traced, poison, require, require_count
from ..._internal._keys import fold_in, split
from ..._internal._steps import step, without_derivatives
from ..._internal._tracing import refusing_derivatives
from ...core._laws import Tilt
from ...core._problem import Problem, driver_dtype, outer_size, require_problem
from ...core._risk import Estimator, Risk
from ...sampling._drivers import padded, scrambled_nets, sobol
from ...sampling._pool import (
    BATCH,
    POOL_NUMBERS,
    Pool,
    Value,
    choose,
    first_law,
    search_tail,
    tail_weights,
    tails_of,
)
from ..methods._value import value_of

_POOL_ROWS = 2**16  # scenarios, on which the proxy's value at risk is found
_MOST_ROWS, _MOST_NUMBERS = 4_096, 2**25  # of gradients in one replicate, which bounds its memory
# The search for jumps moves each parameter by about 5% on so many paths, and bisects so often.
_PROBES, _REACH, _HALVINGS = 2_048, 0.05, 14
# So many paths must jump, each by so much of the losses' spread, to rule out rounding.
_LEAST_JUMPS, _LEAST_SIZE = 3, 1e-3
_STREAM = 2**20  # of the key, apart from any that the estimator folds in
_FIRST_ONLY = (
    "A risk has first derivatives only, since the second would leave out how the tail moves. Take"
    " the difference of two gradients with one key."
)
_FIGURES_ONLY = (
    "Only the mean, VaR, ES and capital have derivatives. Leave out measures= in the call that is"
    " differentiated, or take the difference of two runs with one key."
)
JUMPS = (
    "The payoff jumps when the parameters that are differentiated move, as a digital does with its"
    " strike, so its pathwise derivative is wrong. Smooth it with rmjax.payoffs, or take the"
    " difference of two runs with one key."
)


class Tails(NamedTuple):
    """`law` samples the tails. `tied` is the share of an atom at the VaR that lies in its tail."""

    law: Tilt
    value_at_risk: Float[Array, " levels"]
    mean_excess: Float[Array, " levels"]
    tied: Float[Array, " levels"]

    def drivers(
        self, key: PRNGKeyArray, index: Int[Array, ""], dimension: int
    ) -> tuple[Array, Array]:
        """All the drivers of one row, and its likelihood ratio."""
        first = 1 + self.law.shifts.shape[1]
        normals = padded(sobol, 1 + dimension)(key, index, (1 + dimension,), self.tied.dtype)
        z, ratio = self.law(normals[0], normals[1:first])
        return jnp.concatenate([z, normals[first:]]), ratio

    def weights(self, values: Float[Array, " n"], ratios: Array) -> Float[Array, "levels 3 n"]:
        """Of the rows, in the mean overall, given `L = VaR`, and given `L >= VaR`."""

        def at_level(var: Array, excess: Array, tied: Array) -> Array:
            least = 1e5 * jnp.finfo(values.dtype).eps * jnp.abs(var) * (excess == 0) + 1e-20
            distances = jnp.clip((values - var) / jnp.maximum(excess / 2, least), -30, 30)
            # Local linear regression at the VaR, which a sloping density does not bias.
            near = ratios * jnp.exp(-(distances**2) / 2)
            line = near * (jnp.sum(near * distances**2) - distances * jnp.sum(near * distances))
            line = jnp.where(jnp.sum(line) > 1e-6 * jnp.sum(near) ** 2, line, near)
            inside = jnp.where(jnp.abs(distances) < 1e-4, tied, distances > 0)
            weights = jnp.stack([ratios, line, ratios * inside])
            return weights / jnp.sum(weights, axis=1, keepdims=True)

        return jax.vmap(at_level)(*self[1:])


def find_tails(key: PRNGKeyArray, problem: Problem, value: Value, levels: Sequence[float]) -> Tails:
    """Where a proxy's tails begin, and a law that samples them."""
    size, tails = outer_size(problem), tails_of(problem, levels)
    law = first_law(size, tails.dtype, widened=not problem.keyed)
    rows = max(power_of_two(min(_POOL_ROWS, POOL_NUMBERS / size)), BATCH)
    if not problem.keyed:
        law = search_tail(key, value, law, tails, rows, BATCH)[0]
    (net,) = scrambled_nets(key, 0, size)
    return _tails(law, choose(net, value, law, tails, rows, BATCH, as_count(BATCH))[1], tails)


@step
def _tails(law: Tilt, pool: Pool, tails: Array) -> Tails:
    edges, inside = tail_weights(*pool, tails)
    excesses = jnp.sum(inside * (pool.values[None] - edges[:, None]), axis=1) / tails
    atoms = pool.values[None] == edges[:, None]
    return Tails(
        law, edges, excesses, jnp.sum(inside * atoms, 1) / jnp.sum(pool.masses[None] * atoms, 1)
    )


def tail_means(
    keys: PRNGKeyArray,
    tails: Tails,
    value: Callable[..., Array],
    terms: Callable[..., PyTree],
    dimension: int,
    size: int,
) -> Float[Array, "replicates levels 3 terms"]:
    """The means of the flattened `terms` of the drivers, on `size` Sobol points for each key."""

    def replicate(key: PRNGKeyArray) -> Array:
        def row(index: Int[Array, ""]) -> tuple[Array, Array, Array]:
            x, ratio = tails.drivers(key, index, dimension)
            return value(x[: tails.law.shifts.shape[1]]), ratio, ravel_pytree(terms(x))[0]

        values, ratios, found = map_rows(row, jnp.arange(size))
        return matmul(tails.weights(values, ratios), found).astype(found.dtype)

    return jax.lax.map(replicate, keys)


def with_gradient(estimator: Estimator, *, samples: int = 32_768) -> Estimator:
    """Let `jax.grad` give the sensitivities of a regression estimator's mean, VaR, ES and capital.

    They are to whatever the problem's functions hold or close over, by the formulas of
    `rmjax.sensitivities`. The sampling and the training are not differentiated. The interval moves
    with the ES, and the standard errors, `losses` and the proxy count as constants. There are no
    second derivatives.

    The parameters are also moved on 2,048 paths, to see whether the payoff jumps with them. If it
    does, the derivative is an error, or NaN under `jit`. A jump that they do not move is harmless.

    Args:
        samples: calls of `inner` with a gradient, which are made only when a derivative is taken,
            as are some 33,000 more that look for jumps. `risk.evaluations` counts neither.

    >>> import jax, rmjax
    >>> line = rmjax.regress_later(rmjax.proxies.polynomial(degree=1), samples=64, outer=4_096)
    >>> def shortfall(size):
    ...     problem = rmjax.Problem(lambda z: size * z[0], lambda s, z: s + z[0], 1, 1)
    ...     return rmjax.with_gradient(line)(jax.random.key(0), problem).expected_shortfall
    >>> round(float(jax.grad(shortfall)(3.0)), 1)
    2.7
    """
    require_count(samples, "samples", minimum=1_024)

    def differentiable(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        traced = require_problem(problem)
        if not is_traced(traced):
            return estimator(key, problem)
        with without_derivatives((key, traced)) as (key, fixed):
            risk = estimator(key, fixed)
            value, levels = value_of(risk, fixed), tuple(risk.levels or [risk.level])
        moves = _zeros(traced, fold_in(key, _STREAM), value, levels=levels, samples=samples)
        moved = {x: _moved(each, moves[levels.index(x)]) for x, each in risk.levels.items()}
        if risk.measures:
            zero = refusing_derivatives(moves, _FIGURES_ONLY)[0, 0]
            risk = replace(risk, measures={name: x + zero for name, x in risk.measures.items()})
        return replace(_moved(risk, moves[levels.index(risk.level)]), levels=moved)

    return differentiable


def _moved(risk: Risk, moves: Float[Array, "3"]) -> Risk:
    names = "mean", "value_at_risk", "expected_shortfall"
    figures = {name: getattr(risk, name) + move for name, move in zip(names, moves, strict=True)}
    return replace(
        risk, interval=risk.interval and tuple(x + moves[2] for x in risk.interval), **figures
    )


@eqx.filter_custom_jvp
def _zeros(
    problem: Problem,
    key: PRNGKeyArray,
    value: Value,
    *,
    levels: tuple[float, ...],
    samples: int,
) -> Float[Array, "levels 3"]:
    """Zeros, with the derivatives of the mean, the VaR and the ES."""
    return jnp.zeros((len(levels), 3), driver_dtype(problem))


@_zeros.def_jvp
def _with_tangents(
    primals: PyTree, tangents: PyTree, *, levels: tuple[float, ...], samples: int
) -> tuple[Array, Array]:
    (problem, key, value), moving = refusing_derivatives(primals, _FIRST_ONLY), tangents[0]
    chosen = jax.tree.map(lambda _, x: x is not None, problem, moving, is_leaf=lambda x: x is None)
    point, rest = eqx.partition(problem, chosen, is_leaf=lambda x: x is None)
    slopes, does_jump = _slopes(key, point, rest, value, levels, samples)
    valid = require(~does_jump, JUMPS)
    valid &= require(jnp.isfinite(slopes), "The payoff's derivatives must be finite; some are not.")
    return jnp.zeros_like(slopes[..., 0]), matmul(poison(valid, slopes), ravel_pytree(moving)[0])


@step
def _slopes(
    key: PRNGKeyArray,
    point: Problem,
    rest: Problem,
    value: Value,
    levels: tuple[float, ...],
    samples: int,
) -> tuple[Float[Array, "levels 3 parameters"], Bool[Array, ""]]:
    """The derivatives to the arrays of `point`, and whether the payoff jumps with them."""
    problem, (flat, unflatten) = eqx.combine(point, rest), ravel_pytree(point)
    searching, probing, key = split(key, 3)
    tails = find_tails(searching, problem, value, levels)
    loss = jax.value_and_grad(lambda flat, x: eqx.combine(unflatten(flat), rest).loss(x))
    size = power_of_two(min(samples // 4, _MOST_ROWS, max(_MOST_NUMBERS // len(flat), 256)))
    keys = jax.random.split(key, -(-samples // size))
    table = tail_means(keys, tails, value, lambda x: loss(flat, x)[1], problem.dimension, size)
    slopes = jnp.mean(table, axis=0).astype(tails.tied.dtype)
    return slopes, jumps(probing, tails, loss, flat, problem.dimension)


def jumps(
    key: PRNGKeyArray,
    tails: Tails,
    loss: Callable[..., tuple[Array, Array]],
    point: Array,
    dimension: int,
) -> Bool[Array, ""]:
    """Move the parameters on each path, and bisect toward any change that slopes do not explain.

    Across a jump the change stays as the bracket shrinks. Across a kink it vanishes.
    """
    drawing, turning = split(key)

    def probe(index: Int[Array, ""]) -> tuple[Array, Array]:
        x = tails.drivers(drawing, index, dimension)[0]
        turn = jax.random.normal(jax.random.fold_in(turning, index), point.shape, point.dtype)
        direction = _REACH * jnp.where(point == 0, 1, point) * turn

        def at(place: Array) -> Array:
            y, slopes = loss(point + place * direction, x)
            return jnp.stack([place, y, jnp.nan_to_num(jnp.sum(slopes * direction))])

        def unexplained(a: Array, b: Array) -> Array:
            return jnp.abs(b[1] - a[1] - (b[0] - a[0]) * (a[2] + b[2]) / 2)

        def halve(ends: Array, _: None) -> tuple[Array, Array]:
            middle = at(jnp.mean(ends[:, 0]))
            left = unexplained(ends[0], middle) > unexplained(middle, ends[1])
            ends = ends.at[left.astype(int)].set(middle)
            return ends, jnp.abs(ends[1, 1] - ends[0, 1])

        ends = jax.lax.map(at, jnp.array([-1, 1], point.dtype))
        ends, changes = jax.lax.scan(halve, ends, length=_HALVINGS)
        return ends[0, 1], jnp.where(changes[-1] > changes[-7] / 2, changes[-1], 0)

    y, sizes = map_rows(probe, jnp.arange(_PROBES))
    spread = jnp.nanmedian(jnp.abs(y - jnp.nanmean(y)))
    least = _LEAST_SIZE * spread + 64 * jnp.finfo(y.dtype).eps * jnp.abs(y)
    return jnp.sum(sizes > least) >= _LEAST_JUMPS
