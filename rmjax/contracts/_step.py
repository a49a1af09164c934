"""One step's replicating martingale: the next date's value, in the state and the new drivers.

With `x` the state and `z` the drivers that the next date reveals,

    next value = sum_j c_j(x) H_j(A(x) z),

where the rows of `A(x)` are orthonormal and the `H_j` are products of Hermite polynomials. Given
`x`, `A(x) z` is standard normal, so every term but the first has mean zero whatever the `c_j` are.
So `c_0(x)` is the value of going on, and the rest is the exact increment of a martingale.

This is the polynomial with linear dimension reduction of Fernandez-Arjona and Filipović, *A machine
learning approach to portfolio pricing and risk management for high-dimensional problems*, over one
step, with coefficients and directions that follow the state.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal._arrays import matmul

_RANKS = 8  # the largest and the smallest numbers of the state that may be factors
_DEGREES = 4, 4, 4, 2, 2, 2  # for each direction, the highest degree of a term that holds it
_BENDS = -1.2, -0.4, 0.4, 1.2
_PARALLEL = 1e-2  # a direction with less than this outside the earlier ones is dropped


class Rows(NamedTuple):
    """Many paths at one date."""

    state: Float[Array, "inputs n"]
    amount: Float[Array, " n"]
    slopes: Float[Array, "inputs n"]  # of the amount


class Basis(NamedTuple):
    """Functions of the state: a few factors, and multiquadrics of them.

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


class Frame(NamedTuple):
    """The directions of the new drivers that move the `leads`, which are sums of candidates.

    State `i` is taken to move by `(1 + growth[i] * standardised state i) * loadings[i] @ z`.
    """

    leads: Float[Array, "directions candidates"]
    loadings: Float[Array, "inputs fresh"]
    growth: Float[Array, " inputs"]
    fresh: Int[Array, " fresh"]  # which drivers are new


class Step(NamedTuple):
    basis: Basis
    frame: Frame
    coefficients: Float[Array, "polynomials functions"]
    limits: Float[Array, " polynomials-1"]  # on the size of each `c_j`, far from the training paths
    level: Float[Array, ""]
    scale: Float[Array, ""]


class Law(NamedTuple):
    """The `c_j(x)` after the first, and `A(x)`, on many paths."""

    terms: Float[Array, "polynomials-1 n"]
    axes: Float[Array, "directions fresh n"]


def candidates(state: Float[Array, "inputs n"], amount: Float[Array, " n"]) -> Array:
    """The amount, the state, and the state's largest and smallest numbers in order."""
    ranked = []
    top = min(len(state), _RANKS) if len(state) > 1 else 0
    for sign, count in ((1, top), (-1, min(len(state) - top, _RANKS) if top else 0)):
        last = jnp.full_like(amount, jnp.inf)
        for _ in range(count):
            below = jnp.max(jnp.where(sign * state < last[None], sign * state, -jnp.inf), axis=0)
            last = jnp.where(below > -jnp.inf, below, last)
            ranked.append(sign * last[None])
    return jnp.concatenate([amount[None], state, *ranked])


def functions(basis: Basis, raw: Float[Array, "candidates n"]) -> Float[Array, "functions n"]:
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
    return jnp.concatenate([x, *(jnp.sqrt((x - bend) ** 2 + 0.25) for bend in _BENDS)])


def directions(
    basis: Basis, frame: Frame, rows: Rows, raw: Float[Array, "candidates n"]
) -> Float[Array, "directions fresh n"]:
    """Orthonormal on each path, or zero."""
    inputs = len(rows.state)
    size = 1 + frame.growth[:, None] * _standardised(basis, raw)[1 : 1 + inputs]
    found: list[Array] = []
    for weights in frame.leads:
        gradient = weights[0] * rows.slopes + weights[1 : 1 + inputs, None]
        for weight, ranked in zip(weights[1 + inputs :], raw[1 + inputs :], strict=True):
            gradient += jnp.where(rows.state == ranked[None], weight, 0)
        move = matmul(frame.loadings.T, gradient * size)
        peak = jnp.max(jnp.abs(move), axis=0, keepdims=True)
        move = jnp.where((peak > 0) & (peak < jnp.inf), move / peak, 0)
        for earlier in found:
            move -= jnp.sum(move * earlier, axis=0, keepdims=True) * earlier
        length = jnp.sqrt(jnp.sum(move**2, axis=0, keepdims=True))
        found.append(jnp.where(length > _PARALLEL, move / length, 0))
    return jnp.stack(found)


def polynomials(
    axes: Float[Array, "directions fresh n"], z: Float[Array, "fresh n"], share: Array | None = None
) -> Float[Array, "polynomials n"]:
    """Orthonormal under normal `z`. The first is 1; those of a dropped direction are 0.

    With a `share`, `z` is a Brownian motion at that time, and they are their means at time 1.
    """
    w, variance = jnp.sum(axes * z[None], axis=1), jnp.sum(axes**2, axis=1)
    variance = variance if share is None else variance * share[None]
    powers = _powers(len(w))
    hermite = [jnp.ones_like(w), w]
    for n in range(1, powers.max()):
        hermite.append((w * hermite[n] - n**0.5 * variance * hermite[n - 1]) / (n + 1) ** 0.5)
    table = jnp.stack(hermite, axis=1)
    columns = (own[column] for own, column in zip(table, powers.T, strict=True))
    return functools.reduce(jnp.multiply, columns)


def fresh_drivers(fresh: Int[Array, " fresh"], z: Float[Array, "drivers n"]) -> Array:
    return jnp.take(z, fresh, axis=0, mode="fill", fill_value=0)


def continuation(step: Step, state: Array, amount: Array) -> Float[Array, " n"]:
    """The value of going on."""
    found = matmul(step.coefficients[0], functions(step.basis, candidates(state, amount)))
    return step.level + step.scale * found


def law_of(step: Step, rows: Rows) -> tuple[Float[Array, " n"], Law]:
    """The value of going on, and the martingale over the step."""
    raw = candidates(rows.state, rows.amount)
    terms = matmul(step.coefficients, functions(step.basis, raw))
    moving = step.scale * jnp.clip(terms[1:], -step.limits[:, None], step.limits[:, None])
    axes = directions(step.basis, step.frame, rows, raw)
    return step.level + step.scale * terms[0], Law(moving, axes)


def martingale(
    laws: list[Law], z: Float[Array, "fresh n"], share: Float[Array, " n"] | None = None
) -> Float[Array, " n"]:
    """The sum of their moves over a step with the drivers `z`, or over the first `share` of it."""
    moves = (jnp.sum(law.terms * polynomials(law.axes, z, share)[1:], axis=0) for law in laws)
    return functools.reduce(jnp.add, moves)


def degree_of(directions: int) -> int:
    return int(_powers(directions).max())


def direction_count(inputs: int, fresh: int) -> int:
    return min(inputs, fresh, len(_DEGREES))


def _standardised(basis: Basis, raw: Array) -> Array:
    return (raw - basis.centre[:, None]) * basis.gain[:, None]


@functools.cache
def _powers(count: int) -> Int[np.ndarray, "polynomials directions"]:
    every = itertools.product(range(_DEGREES[0] + 1), repeat=count)
    powers = [p for p in every if all(sum(p) <= _DEGREES[k] for k in np.flatnonzero(p))]
    return np.array(sorted(powers, key=sum))
