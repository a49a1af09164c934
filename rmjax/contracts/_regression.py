"""Fitting one step's martingale, and its value of going on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal._arrays import matmul
from ._factors import choose, standardise
from ._step import Basis, Frame, Rows, Step, candidates, directions, functions, polynomials

_ITERATIONS = 6
_RIDGES = 1e-7, 1e-3  # of each pass of whitening; one pass would lose half of float32's digits
_LEVERAGE = 0.3  # a path with more is weighted down to this
_SHRINKAGE = 2.0
_USUAL = 1_024  # the paths whose coefficients set the limits


def fit_step(
    rows: Rows,
    next_state: Float[Any, "inputs n"],
    z: Float[Any, "fresh n"],
    fresh: Int[np.ndarray, " fresh"],
    next_values: Float[np.ndarray, " n"],
    labels: Float[np.ndarray, " n"],
    floor: float,
) -> tuple[Step, Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """A step, with its values and its increments on these paths.

    The martingale replicates `next_values`, which are a function of the next state and so have no
    noise. The value of going on is fitted to `labels`, which have no error of an earlier fit.
    """
    dtype = rows.state.dtype
    level, scale = labels.mean(), max(labels.std(), next_values.std())
    y, flows = (((x - level) / (scale or 1)).astype(dtype) for x in (next_values, labels))
    basis, frame = choose(rows, next_state, z, fresh, y)
    *fitted, values, increments = map(np.asarray, _solve(basis, frame, rows, z, y, flows))
    step = Step(basis, frame, *fitted, *np.array([level, scale, floor], dtype))
    return step, level + scale * values.astype(float), scale * increments.astype(float)


@jax.jit
def _solve(
    basis: Basis, frame: Frame, rows: Rows, z: Array, y: Array, flows: Array
) -> tuple[Array, ...]:
    """Least squares, by conjugate gradients.

    The polynomials are orthonormal given the state. Once the functions of the state are
    orthonormal too, the normal equations are near the identity, and a few iterations solve them.
    """
    n, raw = len(y), candidates(rows.state, rows.amount)
    shocks = polynomials(directions(basis, frame, rows, raw), z)
    x, to_functions = _orthonormal(functions(basis, raw))
    weights = jnp.minimum(1, _LEVERAGE * n / (jnp.sum(x**2, axis=0) * jnp.sum(shocks**2, axis=0)))

    def iterate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        found, residuals, search, before = carry
        slope = matmul(shocks * (weights * residuals)[None], x.T) / n
        now = jnp.sum(slope**2)
        search = slope + jnp.where(before > 0, now / before, 0) * search
        change = jnp.sum(matmul(search, x) * shocks, axis=0)
        length = jnp.where(now > 1e-20, now / jnp.mean(weights * change**2), 0)
        return found + length * search, residuals - length * change, search, now

    def shrunk(found: Array, errors: Array) -> Array:
        """Most coefficients are noise. Each shrinks by the share of its square that noise gives."""
        noise = _SHRINKAGE * matmul(errors**2, (x**2).T) / n / n
        return found * jnp.where(found**2 > noise, 1 - noise / found**2, 0)

    zeros, first = jnp.zeros((len(shocks), len(x)), y.dtype), matmul(x, y) / n
    start = zeros.at[0].set(first), y - matmul(first, x), zeros, jnp.zeros((), y.dtype)
    found, residuals, *_ = jax.lax.fori_loop(0, _ITERATIONS, iterate, start)
    found = shrunk(found, shocks * (weights * residuals)[None])

    terms = matmul(found, x)
    limits = jnp.max(jnp.abs(terms[1:, :_USUAL]), axis=1)
    limits *= jnp.where(jnp.arange(len(limits)) < len(frame.leads), 8, 1)  # deltas grow in the tails
    increments = jnp.sum(jnp.clip(terms[1:], -limits[:, None], limits[:, None]) * shocks[1:], axis=0)
    errors = flows - increments - terms[0]
    found = found.at[0].add(shrunk(matmul(x, errors) / n, errors))
    return matmul(found, to_functions), limits, matmul(found[0], x), increments


def _orthonormal(raw: Float[Array, "functions n"]) -> tuple[Array, Array]:
    """Orthonormal functions of the same span, and the matrix that gives them. `raw[0]` is 1."""
    x, centre, gain = standardise(raw)
    x = x.at[0].set(1)
    matrix = jnp.diag(gain).at[:, 0].set(-centre * gain).at[0, 0].set(1)
    for ridge in _RIDGES:
        sizes, vectors = jnp.linalg.eigh(matmul(x, x.T) / x.shape[1])
        turn = vectors.T / jnp.sqrt(jnp.abs(sizes) + ridge * sizes[-1])[:, None]
        x, matrix = matmul(turn, x), matmul(turn, matrix)
    return x, matrix
