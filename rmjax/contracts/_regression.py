"""Fitting one step's martingale, and its value of going on."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import matmul
from ._factors import BLOCK, choose, each, in_blocks, mean_of, standardise
from ._step import Basis, Frame, Rows, Step, candidates, directions, functions, polynomials

_RIDGES = 1e-7, 1e-3  # of each pass of whitening; one pass would lose half of float32's digits
_WHITENED = 4_096, 32_768  # the paths of each pass; the iterations correct what these leave
_LEVERAGE = 0.3  # a path with more is weighted down to this
_SHRINKAGE = 2.0


def fit_step(
    rows: Rows,
    next_state: Float[Array, "inputs n"],
    z: Float[Array, "fresh n"],
    fresh: Int[Array, " fresh"],
    next_values: Float[Array, " n"],
    labels: Float[Array, " n"],
    exercisable: Bool[Array, ""],
    iterations: Int[Array, ""],
) -> tuple[Step, Float[Array, " n"], Float[Array, " n"]]:
    """A step, with its values and its increments on these paths.

    The martingale replicates `next_values`, which are a function of the next state and so have no
    noise. The value of going on is fitted to `labels`, which have no error of an earlier fit.
    """
    _, (level, _), gains = standardise(jnp.stack([labels, next_values]))
    scale = jnp.max(jnp.where(gains > 0, 1 / gains, 0))
    y, flows = (jnp.where(scale > 0, (x - level) / scale, 0) for x in (next_values, labels))
    basis, frame = choose(rows, next_state, z, fresh, y, exercisable)
    terms, limits, values, increments = _solve(basis, frame, rows, z, y, flows, iterations)
    found = Step(basis, frame, terms, limits, level, scale)
    return found, level + scale * values, scale * increments


def _solve(
    basis: Basis, frame: Frame, rows: Rows, z: Array, y: Array, flows: Array, iterations: Array
) -> tuple[Array, ...]:
    """Least squares, by conjugate gradients, in passes over blocks that fit a CPU's cache.

    The polynomials are orthonormal given the state. Once the functions of the state are
    orthonormal too, the normal equations are near the identity, and a few iterations solve them.
    """
    n, (rows, z, y, flows) = len(y), in_blocks((rows, z, y, flows))

    def terms_of(rows: Rows, z: Array) -> tuple[Array, Array]:
        raw = candidates(rows.state, rows.amount)
        return functions(basis, raw), polynomials(directions(basis, frame, rows, raw), z)

    x, shocks = each(terms_of, rows, z)
    x, to_functions = _orthonormal(x)
    leverages = each(lambda x, h: jnp.sum(x**2, axis=0) * jnp.sum(h**2, axis=0) / n, x, shocks)
    weights = jnp.minimum(1, _LEVERAGE / leverages)

    def misfit(found: Array, x: Array, shocks: Array, weights: Array, y: Array) -> Array:
        return shocks * (weights * (y - jnp.sum(matmul(found, x) * shocks, axis=0)))[None]

    def solved(start: Array, shocks: Array) -> Array:
        def slope_at(found: Array, y: Array) -> Array:
            blocks = x, shocks, weights, y
            return mean_of(lambda x, *rest: matmul(misfit(found, x, *rest), x.T), *blocks)

        def iterate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            found, slope, search = carry
            bend, before = -slope_at(search, jnp.zeros_like(y)), jnp.sum(slope**2)
            curvature = jnp.sum(search * bend)
            length = jnp.where(curvature > 1e-20, before / curvature, 0)
            slope -= length * bend
            kept = jnp.where(before > 0, jnp.sum(slope**2) / before, 0)
            return found + length * search, slope, slope + kept * search

        slope = slope_at(start, y)
        return jax.lax.fori_loop(0, iterations, iterate, (start, slope, slope))[0]

    def shrunk(found: Array, variances: Array) -> Array:
        """Most coefficients are noise. Each shrinks by the share of its square that noise gives."""
        noise = _SHRINKAGE * variances / n
        return found * jnp.where(found**2 > noise, 1 - noise / found**2, 0)

    # The value comes first, alone. Where it dwarfs its move, its error would swamp the rest.
    value = solved(mean_of(matmul, x, y)[None], shocks[:, :1])
    found = solved(jnp.pad(value, ((0, shocks.shape[1] - 1), (0, 0))), shocks)
    variances = mean_of(
        lambda x, *rest: matmul(misfit(found, x, *rest) ** 2, (x**2).T), x, shocks, weights, y
    )
    found = shrunk(found, variances)

    limits = jnp.max(jnp.abs(matmul(found[None, 1:], x[: BLOCK // x.shape[-1]])), axis=(0, 2))
    limits *= jnp.where(jnp.arange(len(limits)) < len(frame.leads), 8, 1)  # deltas grow in tails

    def hedged(x: Array, shocks: Array, flows: Array) -> tuple[Array, Array]:
        terms = matmul(found, x)
        gains = jnp.sum(jnp.clip(terms[1:], -limits[:, None], limits[:, None]) * shocks[1:], axis=0)
        return gains, flows - gains - terms[0]

    increments, errors = each(hedged, x, shocks, flows)
    moments = mean_of(lambda x, e: jnp.stack([matmul(x, e), matmul(x**2, e**2)]), x, errors)
    found = found.at[0].add(shrunk(*moments))
    values = each(lambda x: matmul(found[0], x), x)
    return matmul(found, to_functions), limits, values.ravel(), increments.ravel()


def _orthonormal(raw: Float[Array, "blocks functions size"]) -> tuple[Array, Array]:
    """Orthonormal functions of the same span, from rough to smooth, and their matrix.

    The first of the `raw` functions is 1.
    """
    _, centre, gain = standardise(raw[0])
    centre, gain = centre.at[0].set(0)[:, None], gain.at[0].set(1)
    counts = jnp.array([min(paths // raw.shape[-1], len(raw)) for paths in _WHITENED])

    def whiten(matrix: Array, settings: tuple[Array, Array]) -> tuple[Array, Array]:
        def add(block: Array, total: Array) -> Array:
            x = matmul(matrix, raw[block] - centre)
            return total + matmul(x, x.T) / (count * x.shape[1])

        count, ridge = settings
        sizes, vectors = jnp.linalg.eigh(jax.lax.fori_loop(0, count, add, jnp.zeros_like(matrix)))
        scaled = vectors.T / jnp.sqrt(jnp.abs(sizes) + ridge * sizes[-1])[:, None]
        return matmul(scaled, matrix), vectors

    matrix, turns = jax.lax.scan(whiten, jnp.diag(gain), (counts, jnp.array(_RIDGES, raw.dtype)))
    matrix = matmul(turns[-1], matrix)  # turned back, to keep the order

    def in_place(block: Array, x: Array) -> Array:
        return x.at[block].set(matmul(matrix, x[block] - centre))

    x = jax.lax.fori_loop(0, len(raw), in_place, raw)
    return x, matrix.at[:, :1].add(-matmul(matrix, centre))
