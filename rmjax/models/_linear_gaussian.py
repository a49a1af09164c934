"""Linear Gaussian systems, whose transitions over any time are known exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float, matmul

_HALVINGS = 10
_ORDER = 10


class Transition(NamedTuple):
    """The state `x` moves to a normal with mean `matrix @ x + shift` and this covariance."""

    matrix: Float[Array, "n n"]
    shift: Float[Array, " n"]
    covariance: Float[Array, "n n"]


@jax.jit
def linear_transition(
    drift_matrix: Float[ArrayLike, "n n"],
    drift: Float[ArrayLike, " n"],
    covariance: Float[ArrayLike, "n n"],
    time: Float[ArrayLike, ""],
) -> Transition:
    """The transition of `dx = (drift_matrix @ x + drift) dt + dW`, where `dW dW' = covariance dt`.

    A short step comes from its Taylor series and is then doubled. Unlike one large matrix
    exponential, this never sets a growing term against a decaying one, so it holds in float32.
    """
    a, b, q = map(as_float, (drift_matrix, drift, covariance))
    step = as_float(time) / 2**_HALVINGS

    def series(order: Array, carry: tuple[Transition, Transition]) -> tuple[Transition, Transition]:
        total, term = carry
        spread = matmul(a, term.covariance)
        raised = Transition(matmul(a, term.matrix), matmul(a, term.shift), spread + spread.T)
        term = jax.tree.map(lambda x: x * step / order, raised)
        return jax.tree.map(jnp.add, total, term), term

    def double(_: Array, short: Transition) -> Transition:
        change, shift, covariance = short  # the matrix less the identity, which keeps its digits
        matrix = change + jnp.eye(len(a), dtype=a.dtype)
        return Transition(
            2 * change + matmul(change, change),
            shift + matmul(matrix, shift),
            covariance + matmul(matmul(matrix, covariance), matrix.T),
        )

    first = Transition(a * step, b * step, q * step)
    short = jax.lax.fori_loop(2, _ORDER, series, (first, first))[0]
    whole = jax.lax.fori_loop(0, _HALVINGS, double, short)
    return whole._replace(matrix=whole.matrix + jnp.eye(len(a), dtype=a.dtype))
