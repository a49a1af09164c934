"""A test of whether pathwise derivatives can be trusted."""

from typing import Any

from jaxtyping import Array, Float

from .._internal._checks import require_count
from .._internal._host import namespace, product
from .._internal._steps import on_device
from ..core._sample import Sample, probabilities
from ..core._statistics import wald


def derivative_test(sample: Sample) -> Float[Array, ""]:
    """Test whether a sample's pathwise derivatives can be trusted. A tiny result says no.

    The result is the p-value of `E[y z] = E[dy/dz]`, which holds for normal drivers unless the
    payoff jumps.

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
    return on_device(stein_p_value(sample, 0), sample.y.dtype)


def stein_p_value(sample: Sample, first: int) -> Float[Any, ""]:
    """The test on the inputs from `first` on. Those before them may have any law."""
    xp = namespace(sample)
    z, dydx = (xp.asarray(x)[:, first:] for x in (sample.x, sample.dydx))
    labels, p = xp.asarray(sample.y), probabilities(sample)
    # The identity holds for any linear function, so taking one out only removes noise.
    slope = product(p, dydx)
    y, slopes = labels - product(z, slope), dydx - slope[None]
    y = y - product(p, y)
    size = xp.max(xp.abs(y)) + xp.max(xp.abs(slopes))
    rounding = 32 * xp.finfo(y.dtype).eps * xp.max(xp.abs(labels))
    y, slopes = (x / xp.where(size > 0, size, 1) for x in (y, slopes))
    gaps = p[:, None] * (y[:, None] * z - slopes)

    half = len(y) // 2
    direction = xp.sum(gaps[:half], axis=0)
    direction /= xp.maximum(xp.linalg.norm(direction), 1e-30)
    along = product(gaps, direction)
    second = xp.arange(len(y)) >= half
    terms = [
        second * along,
        second * (along * product(z, direction) - p * y),
        xp.sum(gaps * z, axis=1) - z.shape[1] * p * y,
    ]
    return xp.where(size > rounding, wald(xp.stack(terms, axis=1)), 1)
