"""The orthonormal Hermite basis in several variables, and calculus on its coefficients.

Terms are ordered by total degree, so a basis of lower degree is a prefix of one of higher degree.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._internal._arrays import matmul

MAX_DEGREE = 1_000  # of a saved series


def term_count(inputs: int, degree: int) -> int:
    return math.comb(inputs + degree, degree) if degree >= 0 else 0


@functools.lru_cache(maxsize=32)
def variables(inputs: int, degree: int) -> Int[np.ndarray, "terms degree"]:
    """Each term as its sorted variables, counted from 1, with 0 for an empty place."""
    terms = itertools.combinations_with_replacement(range(inputs + 1), degree)
    flat = np.fromiter(itertools.chain.from_iterable(terms), np.int32)
    return flat.reshape(term_count(inputs, degree), degree)


def position(terms: Int[np.ndarray, "*shape places"], inputs: int) -> Int[np.ndarray, "*shape"]:
    """Where terms, written as in `variables`, stand in the basis."""
    terms = np.sort(terms, axis=-1)
    places = terms.shape[-1]
    rank = np.full(terms.shape[:-1], term_count(inputs, places) - 1)
    for place in range(places):
        later = np.array([term_count(inputs - v - 1, places - place) for v in range(inputs)] + [0])
        rank -= later[terms[..., place]]
    return rank


def factor_rows(terms: Int[np.ndarray, "terms places"], inputs: int) -> np.ndarray:
    """For each term, the rows of `univariate` whose product it is. Row 0 holds ones."""
    powers = (terms[:, :, None] == terms[:, None, :]).sum(axis=2)
    first = np.diff(terms, axis=1, prepend=0) > 0
    return np.where(first, powers * inputs + terms - 1, 0).astype(np.int32)


@functools.lru_cache(maxsize=32)
def factors(inputs: int, degree: int) -> Int[np.ndarray, "terms places"]:
    rows = np.sort(factor_rows(variables(inputs, degree), inputs), axis=1)
    return rows[:, degree - min(inputs, degree) :]


def series(u: Float[Array, "*shape"], degree: int, variance: Array | float = 0.0) -> list[Array]:
    """`He_k(u) / sqrt(k!)` from `k = 0`, or its mean with normal noise of that variance in `u`."""
    table = [jnp.ones_like(u), u]
    for k in range(1, degree):
        table.append((u * table[k] - k**0.5 * (1 - variance) * table[k - 1]) / (k + 1) ** 0.5)
    return table


def univariate(u: Float[Array, " inputs *n"], degree: int) -> Float[Array, " rows *n"]:
    """`He_k(u[i]) / sqrt(k!)` in row `k * inputs + i`."""
    return jnp.concatenate(series(u, degree))


def products(
    table: Float[Array, " rows *n"], rows: Int[np.ndarray, "terms places"] | Array
) -> Float[Array, " terms *n"]:
    ones = jnp.ones((len(rows), *table.shape[1:]), table.dtype)
    picks = (table.at[column].get(mode="promise_in_bounds") for column in rows.T)
    return functools.reduce(jnp.multiply, picks, ones)


def basis(u: Float[Array, " inputs *n"], degree: int) -> Float[Array, " terms *n"]:
    """Every term at the points `u`, whose batch axis, if any, comes last."""
    return products(univariate(u, degree), factors(len(u), degree))


@functools.lru_cache(maxsize=32)
def _raised(inputs: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each variable and term below `degree`: the term one power up, and that power's root."""
    lower = variables(inputs, degree - 1)
    shape = (inputs, len(lower), 1)
    extra = np.broadcast_to(np.arange(1, inputs + 1)[:, None, None], shape)
    terms = np.concatenate([np.broadcast_to(lower, (inputs, *lower.shape)), extra], axis=2)
    # JAX remembers an array's conversion, so a cached int64 one breaks when float64 is switched.
    return position(terms, inputs).astype(np.int32), np.sqrt((terms == extra).sum(axis=2))


def derivative(
    coefficients: Float[Array, " terms"], inputs: int, degree: int
) -> Float[Array, "inputs lower"]:
    """The coefficients of each partial derivative, in the basis of one degree less."""
    above, roots = _raised(inputs, degree)
    return coefficients[above] * roots.astype(coefficients.dtype)


def derivative_matrices(inputs: int, degree: int, dtype: jnp.dtype) -> Float[Array, "i low terms"]:
    """`derivative` as one matrix per variable."""
    above, roots = _raised(inputs, degree)
    hit = jnp.asarray(above)[:, :, None] == jnp.arange(term_count(inputs, degree))[None, None]
    return jnp.where(hit, roots.astype(dtype)[:, :, None], 0)


def smooth(
    coefficients: Float[Array, " terms"], covariance: Float[Array, "inputs inputs"], degree: int
) -> Float[Array, " terms"]:
    """The coefficients of `u -> E[p(u + noise)]`, for centred normal noise.

    This is `exp(sum_ij covariance[i, j] d_i d_j / 2) p`, a series that ends after `degree / 2`
    terms. It replaces equations 10 and 11 of Fernandez-Arjona and Filipović, once for all points.
    """
    inputs, total, term = len(covariance), coefficients, coefficients
    for order, top in enumerate(range(degree, 1, -2), start=1):
        slopes = matmul(covariance, derivative(term, inputs, top))
        above, roots = _raised(inputs, top - 1)  # each series' derivative to its own variable
        own = jnp.take_along_axis(slopes, above, axis=1) * roots.astype(slopes.dtype)
        term = jnp.sum(own, axis=0) / (2 * order)
        total = total.at[: len(term)].add(term)
    return total


def fix_trailing(
    coefficients: Float[Array, " terms"], fixed: Float[Array, " rest"], free: int, degree: int
) -> Float[Array, " fewer"]:
    """The coefficients in the first `free` variables, with the others held at `fixed`."""
    inputs = free + len(fixed)
    terms = variables(inputs, degree)
    table = univariate(jnp.pad(fixed, (free, 0)), degree)
    held = products(table, factor_rows(np.sort(np.where(terms > free, terms, 0), axis=1), inputs))
    target = position(np.where(terms > free, 0, terms), free)
    return jnp.zeros(term_count(free, degree), held.dtype).at[target].add(coefficients * held)
