"""The spaces that the quasi-Newton solver moves in."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal._arrays import matmul


class Manifold(NamedTuple):
    """`project(point, vector)` is tangent at the point; `retract(point, step)` moves along one."""

    project: Callable[[Array, Array], Array]
    retract: Callable[[Array, Array], Array]


def orthonormalise(matrix: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """The Q factor, with signs that leave an orthonormal matrix as it is."""
    q, r = jnp.linalg.qr(matrix)
    return q * jnp.where(jnp.diag(r) < 0, -1, 1).astype(q.dtype)[None]


def _stiefel_tangent(frame: Float[Array, "n p"], v: Float[Array, "n p"]) -> Float[Array, "n p"]:
    overlap = matmul(frame.T, v)
    return v - matmul(frame, overlap + overlap.T) / 2


EUCLIDEAN = Manifold(lambda point, vector: vector, jnp.add)
STIEFEL = Manifold(_stiefel_tangent, lambda frame, step: orthonormalise(frame + step))
