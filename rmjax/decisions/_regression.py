"""One date's fit of the value, for all the nodes of a grid at once.

With `x` the market, `z` the drivers that the next date reveals and `H_j` Hermite's polynomials,

    next value at a node = sum_j c_j(x, node) H_j(z).

As for a contract, `c_0` is the continuation value, and the rest is the exact increment of a
martingale. The nodes share their paths and their functions of `x`. So one factorisation serves them
all, and the differences between them, which decide the action, have little noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._internal._arrays import matmul
from ..contracts._martingale import StateBasis, functions, hermite_powers, polynomials
from ..contracts._regression import in_tiles, orthonormal, place_knots, standardise
from ..proxies._standard import reciprocal

_FACTORS, _AXES, _CURVED = 12, 8, 3  # the most directions: of the market, of drivers, and curved
_CENTRES = {1: 4, 2: 32, 3: 48}  # of multiquadrics, by the size of the market; then the last
_LINEAR, _SQUARE, _OTHER = 32, 16, 6  # functions for: a later axis, the first's square, the rest
_LEAST_STRETCH = 0.2  # of a factor that seems not to matter
_REDUNDANT = 1e-4  # a combination of the standardised inputs with less variance is dropped
_RIDGE = 1e-5, 1e-3  # for the value, and for the martingale
_CAP = 3.0  # on the martingale's functions, or one that few paths determine could be wild
_PLACING = 1_024  # paths from which the knots and the centres are placed


class NodeFits(NamedTuple):
    """The formula above for one step, or stacked for all.

    Attributes:
        whitening: makes the basis orthonormal, with its smoothest functions first.
        axes: the directions of the fresh drivers that the polynomials take.
        level: the mean of each node's value, which the coefficients leave out.
    """

    basis: StateBasis
    whitening: Float[Array, "functions functions"]
    axes: Float[Array, "axes fresh"]
    level: Float[Array, " nodes"]
    values: Float[Array, "functions nodes"]
    moves: Float[Array, "nodes terms"]

    def functions(self, x: Float[Array, "inputs n"]) -> Float[Array, "functions n"]:
        return matmul(self.whitening, functions(self.basis, x))

    def continuation(self, x: Float[Array, "inputs n"]) -> Float[Array, "n nodes"]:
        return self.level[None] + matmul(self.functions(x).T, self.values)

    def terms(
        self, x: Float[Array, "inputs n"], z: Float[Array, "fresh n"]
    ) -> Float[Array, "terms n"]:
        """What `moves` multiplies. Each has mean zero given `x`."""
        return _terms(self.functions(x), self.axes, z)


def _terms(functions: Array, axes: Array, z: Array) -> Array:
    """Polynomials that matter less take fewer of the functions."""
    curved, functions = axes[:_CURVED, :, None], jnp.clip(functions, -_CAP, _CAP)
    shocks, powers = polynomials(curved, z), hermite_powers(len(curved))
    pairs = [(x, _LINEAR if k else len(functions)) for k, x in enumerate(matmul(axes, z))]
    for shock, power in zip(shocks, powers, strict=True):
        if power.sum() == 2 or power.sum() == power[0] > 2:
            pairs.append((shock, _SQUARE if power[0] == 2 else _OTHER))
    return jnp.concatenate([shock[None] * functions[:count] for shock, count in pairs])


def fit_nodes(
    x: Float[Array, "inputs n"],
    z: Float[Array, "fresh n"],
    active: Bool[Array, " fresh"],
    labels: Float[Array, "n nodes"],
    markets: int,
) -> NodeFits:
    """Least squares. Of the inputs `x`, so many are the market's own numbers."""
    n, level = len(labels), jnp.mean(labels, axis=0)
    labels -= level[None]
    standard, centre, gain = standardise(x)
    sizes, vectors = jnp.linalg.eigh(matmul(standard, standard.T) / n)
    white = vectors.T * jnp.where(sizes > _REDUNDANT, jax.lax.rsqrt(sizes), 0)[:, None]
    slopes = matmul(jnp.concatenate([matmul(white, standard), z]), labels)
    weights, directions = _leading(slopes[: len(x)], sizes > _REDUNDANT, _FACTORS)
    stretch = jnp.maximum((weights * reciprocal(weights[0])) ** 0.25, _LEAST_STRETCH)
    factors = stretch[:, None] * matmul(directions, white)
    count = _CENTRES[min(markets, len(_CENTRES))]
    places = place_knots(matmul(factors, standard[:, :_PLACING]), labels[:_PLACING].mean(1), count)
    basis = StateBasis(centre, gain, factors, *places, jnp.zeros(0, x.dtype))
    raw = functions(basis, x)
    whitening = orthonormal(in_tiles(raw))[1][::-1]
    smooth = matmul(whitening, raw)
    _, axes = _leading(slopes[len(x) :], active, _AXES)

    design = jnp.concatenate([smooth, _terms(smooth, axes, z)])
    ridge = np.repeat(_RIDGE, [len(smooth), len(design) - len(smooth)]).astype(x.dtype)
    normal = jax.scipy.linalg.cho_factor(matmul(design, design.T) / n + np.diag(ridge))
    found = jax.scipy.linalg.cho_solve(normal, matmul(design, labels) / n)
    return NodeFits(basis, whitening, axes, level, found[: len(smooth)], found[len(smooth) :].T)


def _leading(
    slopes: Float[Array, "size nodes"], active: Bool[Array, " size"], most: int
) -> tuple[Float[Array, " most"], Float[Array, "most size"]]:
    """The directions in which the values move most, with their weights. Inactive ones are zero.

    The values' common move and the moves of their differences count alike.
    """
    differences = slopes - jnp.mean(slopes, axis=1, keepdims=True)
    parts = (x * reciprocal(jnp.max(abs(x))) for x in (slopes, differences))
    moments = sum(matmul(x, x.T) * reciprocal(jnp.sum(x**2)) for x in parts)
    weights, vectors = jnp.linalg.eigh(moments - jnp.diag(~active).astype(slopes.dtype))
    return weights[::-1][:most].clip(0), (vectors.T * active[None])[::-1][:most]
