"""A book's replicates as those of one mix, and Euler's allocation of that mix's figures.

Weights that were chosen on the proxy have cancelled its errors along with their risk, so the proxy
does not know where their tail is. Each replicate therefore fits the mix's value again, on the main
factors of the positions' values, to the fresh paths of the other replicates.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._internal._arrays import matmul
from ..._internal._steps import step
from ...proxies._standard import reciprocal
from ...sampling._pool import Pool, normalised, relevance, summary_of
from ..engine._figures import figure_weights
from ..engine._replicate import Replicates

_FEW_SCENARIOS = 30
_MOST_FACTORS = 64  # as many as the network has trained units
_WEAKEST = 64  # a factor must be this many roundings of the strongest


class Factors(NamedTuple):
    """Principal components of the positions' values, which are orthonormal under `masses`."""

    centre: Float[Array, " positions"]
    loadings: Float[Array, "positions factors"]
    masses: Float[Array, "replicates batch"]


@functools.partial(step, work="brief")
def factors_of(book: Replicates, tails: Float[Array, "1"], count: Int[Array, ""]) -> Factors:
    """The factors on the first `count` rows of each batch."""
    ratios, values = book.batches.weights, jax.lax.collapse(book.batches.guesses, 0, 2)
    is_used = jnp.arange(ratios.shape[1]) < count
    masses = normalised((relevance(ratios, tails) * is_used[None]).ravel())
    centre = matmul(masses, values)
    units = reciprocal(jnp.max(jnp.abs(values), axis=0))
    rows = (values - centre[None]) * units[None] * jnp.sqrt(masses)[:, None]
    _, sizes, axes = jnp.linalg.svd(rows, full_matrices=False)
    is_real = sizes > _WEAKEST * jnp.finfo(sizes.dtype).eps * jnp.maximum(sizes[0], 1)
    loadings = units[:, None] * axes.T * jnp.where(is_real, reciprocal(sizes), 0)[None]
    return Factors(centre, loadings[:, :_MOST_FACTORS], masses.reshape(ratios.shape))


class Mix(NamedTuple):
    """`in_tail` counts the rows in its tail, and `slopes` are those of its mean, VaR and ES.

    It `is_idle` if it holds positions, and no path has moved any of them.
    """

    replicates: Replicates
    in_tail: Float[Array, ""]
    slopes: Float[Array, "3 positions"] | None
    is_idle: Bool[Array, ""]


@functools.partial(step, work="heavy")
def mix_of(
    book: Replicates,
    factors: Factors,
    weights: Float[Array, " positions"],
    tails: Float[Array, "1"],
    count: Int[Array, ""],
    sloped: bool,
) -> Mix:
    """All that a book keeps is linear in the positions. Its batches have `count` rows in use."""
    misses = factors.masses * matmul(book.first + book.second, weights) / 2
    scores = matmul(book.batches.guesses - factors.centre[None, None], factors.loadings)
    moments = jnp.sum(misses[..., None] * scores, axis=1)
    others = (jnp.sum(moments, axis=0)[None] - moments) * len(moments) / (len(moments) - 1)

    def one(task: tuple[Replicates, Array]) -> tuple[Replicates, Array, Array | None]:
        own, revision = task
        values, guesses, first, second = (
            matmul(x, weights)
            for x in (own.pools.values, own.batches.guesses, own.first, own.second)
        )
        on_pool = matmul(own.pools.values - factors.centre[None], revision)
        on_batch = matmul(own.batches.guesses - factors.centre[None], revision)
        guesses, first, second = guesses + on_batch, first - on_batch, second - on_batch
        pool = Pool(values + on_pool, own.pools.masses)
        summary = summary_of(pool, tails)
        p = own.batches.weights * (jnp.arange(len(guesses)) < count)
        batch = own.batches._replace(guesses=guesses, summary=summary)
        slopes = None
        if sloped:
            on_rows = figure_weights(guesses, p / jnp.sum(p), tails[0])[:3]
            slopes = matmul(figure_weights(*pool, tails[0])[:3], own.pools.values)
            slopes += matmul(on_rows, own.first + own.second) / 2
        in_tail = jnp.sum(p * (guesses >= summary[0, 1]) > 0)
        return Replicates(batch, pool, first, second), in_tail, slopes

    replicates, in_tail, slopes = jax.lax.map(one, (book, matmul(others, factors.loadings.T)))
    slopes = None if slopes is None else jnp.mean(slopes, axis=0)
    is_idle = jnp.any(weights != 0) & jnp.all(book.first * weights[None, None] == 0)
    return Mix(replicates, jnp.sum(in_tail).astype(weights.dtype), slopes, is_idle)


@step
def widened(
    errors: dict[str, Array], shortfall: Array, mean: Array, in_tail: Array
) -> tuple[dict[str, Array], Bool[Array, ""]]:
    """A tail of a few rows cannot show its own error, which may be as large as the capital.

    The results are the errors that allow for that, and whether it applies.
    """
    share = jnp.maximum(jnp.maximum(in_tail, 1 / 4) ** -0.5 - _FEW_SCENARIOS**-0.5, 0)
    unseen = share * jnp.abs(shortfall - mean)
    errors = {name: jnp.hypot(x, unseen * (name != "mean")) for name, x in errors.items()}
    return errors, in_tail < _FEW_SCENARIOS / 2


@step
def summing_to(
    figures: Float[Array, "3"], slopes: Float[Array, "3 positions"], weights: Array
) -> Float[Array, "3 positions"]:
    """The figures also hold small terms of no one position, which all share by their size."""
    sizes = jnp.sign(weights)[None] * jnp.abs(slopes)
    rest = (figures - matmul(slopes, weights)) * reciprocal(matmul(sizes, weights))
    return slopes + rest[:, None] * sizes
