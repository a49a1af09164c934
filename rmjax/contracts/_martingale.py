"""One step's replicating martingale: the next date's value, in the state and the fresh drivers.

With `x` the state and `z` the drivers that the next date reveals,

    next value = sum_j c_j(x) H_j(A(x) z),

where the rows of `A(x)` are orthonormal and the `H_j` are products of Hermite polynomials. Given
`x`, `A(x) z` is standard normal, so every term but the first has mean zero whatever the `c_j` are.
So `c_0(x)` is the continuation value, and the rest is the exact increment of a martingale.

This is the polynomial with linear dimension reduction of Fernandez-Arjona and Filipović, *A machine
learning approach to portfolio pricing and risk management for high-dimensional problems*, over one
step, with coefficients and directions that follow the state.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal._arrays import matmul
from ._traced import CrossSection

DEGREES = 4, 4, 4, 2, 2, 2  # for each row of `A`, the highest degree of a term that holds it
_RANKS = 8  # so many of the state's largest numbers, and of its smallest, are candidates
_BENDS, _ROUNDING = (-1.2, -0.4, 0.4, 1.2), 0.5  # of the `curves`, in standard deviations
_PARALLEL = 1e-2  # a direction with less than this outside the earlier ones is dropped


class StateBasis(NamedTuple):
    """The functions of the state that make up each `c_j`: a few factors, and multiquadrics of them.

    The factors are made from the standardised `candidates`. The first is a linear fit of the value,
    and each of the others is one candidate. One more function is a sum of curves, one in each
    number of the state, which is the shape of a book of many trades.
    """

    centre: Float[Array, " candidates"]
    gain: Float[Array, " candidates"]
    factors: Float[Array, "factors candidates"]
    knots: Float[Array, "2 knots"]  # places and widths, along the first factor
    nodes: Float[Array, "nodes factors"]
    radii: Float[Array, " nodes"]
    additive: Float[Array, " curves"]  # the weights of the `curves`


class DriverFrame(NamedTuple):
    """What gives `A`: the directions of the fresh drivers that move the `leads`.

    The leads are weighted sums of the candidates. Number `i` of the state is taken to move by
    `(1 + growth[i] * its standardised value) * loadings[i] @ z`.
    """

    leads: Float[Array, "directions candidates"]
    loadings: Float[Array, "inputs fresh"]
    growth: Float[Array, " inputs"]


class FittedStep(NamedTuple):
    """The formula above for one step, or stacked for all. It gives `(value - level) / scale`.

    Attributes:
        caps: on the size of each `c_j` after the first, far from the training paths.
        fresh: the places of the fresh drivers among all, padded with their count.
        bounds: the least and the most that continuing is worth, from the amounts that were seen.
    """

    basis: StateBasis
    frame: DriverFrame
    coefficients: Float[Array, "polynomials functions"]
    caps: Float[Array, " polynomials-1"]
    level: Float[Array, ""]
    scale: Float[Array, ""]
    fresh: Int[Array, " fresh"]
    bounds: Float[Array, " 2"]


class StepLaw(NamedTuple):
    """The martingale over a step on many paths: the `c_j(x)` after the first, and `A(x)`."""

    terms: Float[Array, "polynomials-1 n"]
    axes: Float[Array, "directions fresh n"]


def continuation(step: FittedStep, state: Array, amount: Array) -> Float[Array, " n"]:
    """The continuation value, at the step's start."""
    found = matmul(step.coefficients[0], functions(step.basis, candidates(state, amount)))
    return step.level + step.scale * found


def value_and_law(step: FittedStep, start: CrossSection) -> tuple[Float[Array, " n"], StepLaw]:
    """The continuation value, and the martingale over the step."""
    raw = candidates(start.state, start.amount)
    terms = matmul(step.coefficients, functions(step.basis, raw))
    moving = step.scale * jnp.clip(terms[1:], -step.caps[:, None], step.caps[:, None])
    axes = directions(step.basis, step.frame, start, raw)
    return step.level + step.scale * terms[0], StepLaw(moving, axes)


def martingale(
    laws: list[StepLaw], z: Float[Array, "fresh n"], share: Float[Array, " n"] | None = None
) -> Float[Array, " n"]:
    """The sum of their moves over a step with the drivers `z`, or over the first `share` of it."""
    moves = (summed(law.terms * polynomials(law.axes, z, share)[1:]) for law in laws)
    return functools.reduce(jnp.add, moves)


def summed(x: Float[Array, "rows n"]) -> Float[Array, " n"]:
    """The sum of many rows. A CPU runs this product ten times as fast as `sum`."""
    return matmul(jnp.ones(len(x), x.dtype), x)


def deltas(laws: list[StepLaw]) -> Float[Array, "fresh n"]:
    """The slope in the drivers of the linear terms, which come first, from the last row of `A`."""
    each = (jnp.sum(x.terms[: len(x.axes), None][::-1] * x.axes, axis=0) for x in laws)
    return functools.reduce(jnp.add, each)


def fresh_drivers(fresh: Int[Array, "*dates fresh"], z: Float[Array, "drivers n"]) -> Array:
    return jnp.take(z, fresh, axis=0, mode="fill", fill_value=0)


def candidates(state: Float[Array, "inputs n"], amount: Float[Array, " n"]) -> Array:
    """The amount, the state, and the state's largest and smallest numbers in order."""
    top = min(len(state), _RANKS) if len(state) > 1 else 0
    ranked = [_largest(state, top), -_largest(-state, min(len(state) - top, _RANKS, top))]
    return jnp.concatenate([amount[None], state, *ranked])


def _largest(x: Float[Array, "inputs n"], count: int) -> Float[Array, "count n"]:
    """The largest distinct numbers in order. If there are too few, the last is repeated."""

    def following(last: Array, _: None) -> tuple[Array, Array]:
        below = jnp.max(jnp.where(x < last[None], x, -jnp.inf), axis=0)
        return (jnp.where(below > -jnp.inf, below, last),) * 2

    return jax.lax.scan(following, jnp.full_like(x[0], jnp.inf), length=count)[1]


def functions(basis: StateBasis, raw: Float[Array, "candidates n"]) -> Float[Array, "functions n"]:
    """The first is 1."""
    standard = _standardised(basis, raw)
    y = matmul(basis.factors, standard)
    places, widths = basis.knots[..., None]
    squares = sum(
        (row[None] - node[:, None]) ** 2 for row, node in zip(y, basis.nodes.T, strict=True)
    )
    along = jnp.sqrt((y[:1] - places) ** 2 + widths**2)
    around = jnp.sqrt(squares + basis.radii[:, None] ** 2)
    parts = [jnp.ones_like(y[:1]), y, along, around]
    if inputs := len(basis.additive) // (1 + len(_BENDS)):
        parts.append(matmul(basis.additive[None], curves(standard[1 : 1 + inputs])))
    return jnp.concatenate(parts)


def curves(x: Float[Array, "inputs n"]) -> Float[Array, "curves n"]:
    """Each standardised number, and a few rounded kinks in it."""
    return jnp.concatenate([x, *(jnp.sqrt((x - bend) ** 2 + _ROUNDING**2) for bend in _BENDS)])


def directions(
    basis: StateBasis, frame: DriverFrame, start: CrossSection, raw: Float[Array, "candidates n"]
) -> Float[Array, "directions fresh n"]:
    """The rows of `A`, by Gram and Schmidt's method. On each path they are orthonormal, or zero."""
    inputs = len(start.state)
    size = 1 + frame.growth[:, None] * _standardised(basis, raw)[1 : 1 + inputs]
    is_ranked = start.state[None] == raw[1 + inputs :, None]

    def add(found: Array, lead: tuple[Array, Array]) -> tuple[Array, None]:
        place, weights = lead
        gradient = weights[0] * start.slopes + weights[1 : 1 + inputs, None]
        for weight, own in zip(weights[1 + inputs :], is_ranked, strict=True):
            gradient += jnp.where(own, weight, 0)
        move = matmul(frame.loadings.T, gradient * size)
        peak = jnp.max(jnp.abs(move), axis=0, keepdims=True)
        move = jnp.where((peak > 0) & (peak < jnp.inf), move / peak, 0)

        def without(earlier: Array, move: Array) -> Array:
            return move - jnp.sum(move * found[earlier], axis=0, keepdims=True) * found[earlier]

        move = jax.lax.fori_loop(0, place, without, move) if len(found) > 1 else move
        length = jnp.sqrt(jnp.sum(move**2, axis=0, keepdims=True))
        return found.at[place].set(jnp.where(length > _PARALLEL, move / length, 0)), None

    blank = jnp.zeros((len(frame.leads), frame.loadings.shape[1], size.shape[1]), size.dtype)
    return jax.lax.scan(add, blank, (jnp.arange(len(blank)), frame.leads))[0]


def polynomials(
    axes: Float[Array, "directions fresh n"], z: Float[Array, "fresh n"], share: Array | None = None
) -> Float[Array, "polynomials n"]:
    """The `H_j`, orthonormal under normal `z`. The first is 1; those of a dropped direction are 0.

    With a `share`, `z` is a Brownian motion at that time, and they are their means at time 1.
    """
    w, variance = jnp.sum(axes * z[None], axis=1), jnp.sum(axes**2, axis=1)
    variance = variance if share is None else variance * share[None]
    hermite = [jnp.ones_like(w), w]
    for n in range(1, DEGREES[0]):
        hermite.append((w * hermite[n] - n**0.5 * variance * hermite[n - 1]) / (n + 1) ** 0.5)
    table = jnp.stack(hermite, axis=1)
    columns = (own[column] for own, column in zip(table, hermite_powers(len(w)).T, strict=True))
    return functools.reduce(jnp.multiply, columns)


def _standardised(basis: StateBasis, raw: Float[Array, "candidates n"]) -> Array:
    return (raw - basis.centre[:, None]) * basis.gain[:, None]


@functools.cache
def hermite_powers(count: int) -> Int[np.ndarray, "polynomials directions"]:
    every = itertools.product(range(DEGREES[0] + 1), repeat=count)
    powers = [p for p in every if all(sum(p) <= DEGREES[k] for k in np.flatnonzero(p))]
    return np.array(sorted(powers, key=sum))
