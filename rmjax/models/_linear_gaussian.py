"""Linear Gaussian systems, whose transitions over any time are known exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import matmul
from ..core._formulas import finite, one_size, within

_HALVINGS = 10  # of the time, for the short step
_ORDER = 10  # of its Taylor series, which at a norm of 1 leaves an error of about 3e-7


class Transition(NamedTuple):
    """The state `x` moves to a normal with mean `matrix @ x + shift` and this covariance."""

    matrix: Float[Array, "n n"]
    shift: Float[Array, " n"]
    covariance: Float[Array, "n n"]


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
    a, b = finite(drift_matrix, "drift_matrix"), finite(drift, "drift")
    q, time = finite(covariance, "covariance"), one_size(time, "time")
    if b.ndim != 1 or not a.shape == q.shape == (len(b), len(b)):
        raise ValueError(
            f"Expected the shapes (n, n), (n,) and (n, n); got {a.shape}, {b.shape} and {q.shape}."
        )
    fixed = jax.lax.stop_gradient(q)
    slack = jnp.finfo(q.dtype).eps ** 0.5 * jnp.max(jnp.abs(fixed))
    valid = jnp.all(jnp.abs(q - q.T) <= slack) & (jnp.linalg.eigvalsh(fixed)[0] >= -slack)
    q = within(valid, q, "covariance must be symmetric, with no negative eigenvalue.")
    # The size of the square bounds the series, and unlike that of `a` it forgives mixed units.
    speed = jnp.sqrt(jnp.max(jnp.sum(jnp.abs(matmul(a, a)), axis=1)))
    advice = "The system moves too fast for so long a time. Take shorter steps."
    return _transition(a, b, q, within(speed * time <= 2**_HALVINGS, time, advice))


@jax.jit
def _transition(a: Array, b: Array, q: Array, time: Array) -> Transition:
    step = time / 2**_HALVINGS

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
