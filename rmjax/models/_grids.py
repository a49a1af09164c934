"""Grids of dates, the drivers of their steps, and Brownian bridges between the dates."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float
from .._internal._checks import is_traced
from .._internal._decisions import continuous
from ..core._formulas import not_negative, within
from ..sampling._drivers import bridged_drivers

MONTH = 31.5 / 360  # the longest month on any day count


def time_grid(maturity: float, step: float) -> Float[Array, " steps"]:
    """The dates after 0, up to exactly `maturity`. The last step is short if need be.

    >>> from rmjax import models
    >>> len(models.time_grid(0.3, 0.1))
    3
    """
    if not (0 < maturity < math.inf and 0 < step < math.inf):
        raise ValueError(f"maturity and step must be positive; got {maturity} and {step}.")
    steps = math.ceil(maturity / step * (1 - 1e-6))
    return (jnp.arange(1, steps + 1) * float(step)).at[-1].set(maturity)


def step_dates(
    times: Float[ArrayLike, " steps"] | None, z: Float[Array, "steps ..."]
) -> Float[Array, " steps+1"]:
    """0 and then the date of each row of drivers; whole years unless given, with or without 0."""
    if times is None:
        return jnp.arange(len(z) + 1, dtype=z.dtype)
    dates = as_float(times).astype(z.dtype)
    if dates.shape == (len(z) + 1,) and not is_traced(times) and np.asarray(times)[0] == 0:
        dates = dates[1:]
    if dates.shape != (len(z),):
        raise ValueError(f"Expected {len(z)} times, one per row of drivers; got {dates.shape}.")
    valid = (jnp.diff(dates, prepend=0) > 0) & (dates < jnp.inf)
    return jnp.pad(within(valid, dates, "times must be positive and increasing."), (1, 0))


def step_drivers(z: ArrayLike, model: str, *factors: int) -> Float[Array, " steps *factors"]:
    """One scenario's drivers for a model: a row for each step, or else one number for each."""
    z = as_float(z)
    if z.ndim != 1 + len(factors) or z.shape[1:] != factors:
        wanted = f"drivers of shape (steps, {factors[0]})" if factors else "one driver per step"
        raise ValueError(f"{model} takes {wanted}; got shape {z.shape}.")
    return z


def brownian_bridge(
    z: Float[ArrayLike, " steps *factors"], times: Float[ArrayLike, " steps"] | None = None
) -> Float[Array, " steps *factors"]:
    """Drivers for each step, from drivers in order of their effect on a Brownian path.

    `z[0]` sets the path's end, `z[1]` its middle, and so on. The map is a rotation, so the results
    are independent standard normals too, and feed any model. Sobol points gain from it, since their
    first dimensions are the most even.

    The new drivers are no longer in order of time, which a `Problem`'s horizon relies on. There,
    and for a `Contract`, leave the model as it is and pass `drivers=drivers.bridged()`.

    >>> from rmjax import models
    >>> models.brownian_bridge([1.0, 0.0, 0.0, 0.0]).tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    z = as_float(z)
    if z.ndim == 0 or len(z) == 0:
        raise ValueError(f"A bridge takes one row of drivers for each step; got shape {z.shape}.")
    return bridged_drivers(z, step_dates(times, z))


@continuous
def bridge_survival(
    path: Float[ArrayLike, " steps+1"],
    barrier: Float[ArrayLike, " *#points"],
    variances: Float[ArrayLike, " *#steps"],
    *,
    up: bool = True,
) -> Float[Array, " steps"]:
    """The probability that a Brownian path has not touched a barrier, by the end of each step.

    Between two points at the distances `a` and `b` from the barrier, the path touches it with the
    probability `exp(-2 a b / variance)`. Multiply a payoff by the result for a knock-out that is
    watched at all times. The product is continuous in the path, so its pathwise Greeks are right.

    Args:
        path: from time 0. For a lognormal price, pass the logarithms of it and of the barrier.
        barrier: one level, or one for each point, with straight lines between.
        variances: the variance of the path's move over each step.
        up: whether the barrier lies above.

    >>> from rmjax import models
    >>> round(float(models.bridge_survival([0.0, 0.0], 1.0, 2.0)[-1]), 4)
    0.6321
    """
    path, level, variances = as_float(path), as_float(barrier), not_negative(variances, "variances")
    if (
        path.ndim != 1
        or len(path) < 2
        or level.shape not in ((), path.shape)
        or variances.shape not in ((), (len(path) - 1,))
    ):
        raise ValueError(
            "Expected a path from time 0, a barrier for each point and a variance for each step, or"
            f" one for all; got the shapes {path.shape}, {level.shape} and {variances.shape}."
        )
    room = jnp.maximum(level - path if up else path - level, 0)
    product, certain = room[:-1] * room[1:], variances == 0
    missed = -jnp.expm1(-2 * product / jnp.where(certain, 1, variances))
    return jnp.cumprod(jnp.where(certain, jnp.sign(product), missed))
