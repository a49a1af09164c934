"""A test of whether pathwise derivatives can be trusted."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal._arrays import matmul
from .._internal._checks import require_count
from ..core._sample import Sample, probabilities
from ..core._statistics import wald


def derivative_test(sample: Sample) -> Float[Array, ""]:
    """The p-value of `E[y z] = E[dy/dz]`, which holds for normal drivers unless the payoff jumps.

    One half of the rows finds the direction in which the two sides differ most, and the other
    half tests it. Second-order forms of the identity catch jumps that cancel in the first, such
    as those of a range digital. A jump that is small beside the rest of the payoff can pass.

    Args:
        sample: from `rmjax.simulate(..., inputs="drivers", derivatives=True)`, without a tilt.

    >>> import jax, rmjax
    >>> digital = rmjax.problems.get("digital")
    >>> sample = rmjax.simulate(jax.random.key(0), digital, 500, inputs="drivers", derivatives=True)
    >>> bool(rmjax.derivative_test(sample) < 1e-6)
    True
    """
    if sample.dydx is None or sample.y.ndim > 1:
        raise ValueError("The test needs a sample with one label per row, and its derivatives.")
    require_count(len(sample.y), "The number of rows", minimum=8)
    return _test(sample)


@eqx.filter_jit
def _test(sample: Sample) -> Float[Array, ""]:
    assert sample.dydx is not None
    z, p = sample.x, probabilities(sample)
    # The identity holds for any linear function, so taking one out only removes noise.
    slope = matmul(p, sample.dydx)
    y, slopes = sample.y - matmul(z, slope), sample.dydx - slope[None]
    y -= matmul(p, y)
    size = jnp.max(jnp.abs(y)) + jnp.max(jnp.abs(slopes))
    rounding = 32 * jnp.finfo(y.dtype).eps * jnp.max(jnp.abs(sample.y))
    gaps = p[:, None] * (y[:, None] * z - slopes)

    half = len(y) // 2
    direction = jnp.sum(gaps[:half], axis=0)
    direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-30)
    along = matmul(gaps, direction)
    second = jnp.arange(len(y)) >= half
    terms = [
        second * along,
        second * (along * matmul(z, direction) - p * y),
        jnp.sum(gaps * z, axis=1) - z.shape[1] * p * y,
    ]
    return jnp.where(size > rounding, wald(jnp.stack(terms, axis=1) / size), 1)
