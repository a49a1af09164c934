"""What the models share: checks of parameters, Black's and Bachelier's formulas, running sums.

Input outside a domain is an error where its values are known, and gives NaN where they are traced.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float, matmul, on_host
from .._internal._checks import Valid, is_traced, known, require, warn_if
from .._internal._decisions import continuous
from .._internal._tracing import unchanging

NOT_LOGNORMAL = "For a rate or a spread below 0, use models.Normal or models.ShiftedLognormal."
GET_FLOAT64 = (
    'For float64, call jax.config.update("jax_enable_x64", True) at the start of your program, or'
    " give --float64 on the command line."
)
TOO_LONG = "A step is too long: "  # this also names the marks that `limit_step` leaves in a trace
_MOST_YEARS = 200  # no contract runs longer, so larger times are probably days
_MATRIX_STEPS = 256  # up to this length, one triangular product is far faster than a loop


def within(valid: Valid, value: Float[Array, "*shape"], message: str) -> Float[Array, "*shape"]:
    """The value, which is NaN in each place where a traced condition fails."""
    return value if known(require(valid, message)) else jnp.where(valid, value, jnp.nan)


def limit_step(excess: Float[ArrayLike, "..."], reason: str) -> Valid:
    """Refuse steps whose `excess`, their length over the most that a model allows, is above 1.

    A traced excess is marked, so that the check of a problem or a contract can raise the error.
    """
    if is_traced(excess):
        excess = checkpoint_name(jax.lax.stop_gradient(excess), TOO_LONG + reason)
    return require(~(on_host(excess) > 1), TOO_LONG + reason)


def date_slack(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """More than a computed date is off by rounding, and less than a day, for over a century."""
    return jax.lax.stop_gradient(1 + jnp.abs(t)) * float(jnp.finfo(t.dtype).eps) ** (2 / 3)


def finite(value: ArrayLike, name: str) -> Float[Array, "..."]:
    x = on_host(value)
    return within((x > -np.inf) & (x < np.inf), as_float(value), f"{name} must be finite.")


def not_negative(value: ArrayLike, name: str, advice: str = "") -> Float[Array, "..."]:
    x, message = on_host(value), f"{name} must be finite and not negative. {advice}"
    return within((x >= 0) & (x < np.inf), as_float(value), message.strip())


def positive(value: ArrayLike, name: str, advice: str = "") -> Float[Array, "..."]:
    x, message = on_host(value), f"{name} must be finite and positive. {advice}"
    return within((x > 0) & (x < np.inf), as_float(value), message.strip())


def require_precision(dtype: DTypeLike | None) -> np.dtype:
    """The type of a model's drivers, which by default is JAX's floating type."""
    kind = jnp.result_type(float) if dtype is None else jnp.dtype(dtype)
    if kind not in (jnp.float32, jnp.float64):
        raise ValueError(f"dtype must be float32 or float64; got {kind}.")
    if kind != jax.dtypes.canonicalize_dtype(kind):
        raise ValueError(f"dtype is float64, but JAX has that turned off. {GET_FLOAT64}")
    return kind


def one_number(value: Float[Array, "..."], name: str) -> Float[Array, ""]:
    if value.ndim:
        raise ValueError(f"{name} must be one number; got shape {value.shape}. Use jax.vmap.")
    return value


def one_size(value: ArrayLike, name: str, advice: str = "") -> Float[Array, ""]:
    return one_number(not_negative(value, name, advice), name)


def warn_of_percentage(value: ArrayLike, name: str, implausible: float) -> None:
    """A yearly rate or a volatility that is this large or more was likely given in per cent."""
    if not is_traced(value):
        largest = np.abs(np.asarray(value, float)).max(initial=0)
        warn_if(
            largest >= implausible,
            f"{name} is {largest:.4g}, which means {100 * largest:.4g}% a year. Rates and"
            " volatilities are fractions: write 2% as 0.02.",
        )


def warn_of_days(times: ArrayLike | Sequence[float]) -> None:
    """Times are in years, so very large ones were likely given in days."""
    if not is_traced(times):
        last = np.max(np.asarray(times))
        warn_if(
            last > _MOST_YEARS,
            f"The times reach {last:g}, but they are counted in years from today. Write 90 days as"
            " 90 / 365.",
        )


@continuous
def bachelier(
    mean: Float[ArrayLike, "*#shape"], variance: Float[ArrayLike, "*#shape"]
) -> Float[Array, "*shape"]:
    """Bachelier's formula, `E[max(Z, 0)]` for a normal `Z` of this mean and variance.

    Its value and gradient are finite at variance 0.

    >>> from rmjax import models
    >>> round(float(models.bachelier(0.0, 1.0)), 4)
    0.3989
    """
    mean, variance = jnp.broadcast_arrays(finite(mean, "mean"), not_negative(variance, "variance"))
    certain = variance == 0
    deviation = jnp.sqrt(jnp.where(certain, 1, variance))
    d = jnp.clip(mean / deviation, -40, 40)
    return jnp.where(certain, jnp.maximum(mean, 0), mean * ndtr(d) + deviation * norm.pdf(d))


@continuous
def black(
    forward: Float[ArrayLike, "*#shape"],
    strike: Float[ArrayLike, "*#shape"],
    variance: Float[ArrayLike, "*#shape"],
) -> Float[Array, "*shape"]:
    """Black's formula, `E[max(F - strike, 0)]` for a lognormal `F` whose mean is `forward`.

    `variance` is that of `log F`: the squared volatility times the time.

    Swap `forward` and `strike` for the put. Value and gradient are finite at variance 0. A negative
    forward or variance is an error, or NaN under `jit`, where no error can be raised.

    >>> from rmjax import models
    >>> round(float(models.black(100.0, 100.0, 0.04)), 3)
    7.966
    """
    forward, strike, variance = jnp.broadcast_arrays(
        not_negative(forward, "A lognormal forward", NOT_LOGNORMAL),
        finite(strike, "strike"),
        not_negative(variance, "variance"),
    )
    certain = (variance == 0) | (strike <= 0) | (forward == 0)
    deviation = jnp.sqrt(jnp.where(certain, 1, variance))
    moneyness = jnp.log(jnp.where(certain, 1, forward) / jnp.where(certain, 1, strike))
    d = moneyness / deviation + deviation / 2
    value = forward * ndtr(d) - strike * ndtr(d - deviation)
    return jnp.where(certain, jnp.maximum(forward - strike, 0) + 0 * variance, value)


@unchanging
def accumulate(
    shocks: Float[Array, " steps *rest"], clock: Float[Array, " steps+1"] | None = None
) -> Float[Array, " steps+1 *rest"]:
    """`x[0] = 0` and `x[t] = x[t-1] * exp(clock[t-1] - clock[t]) + shocks[t-1]`.

    Without a clock nothing decays, and this is a cumulative sum.
    """
    steps = len(shocks)
    clock = jnp.zeros(steps + 1, shocks.dtype) if clock is None else clock
    if steps <= _MATRIX_STEPS:
        past = jnp.tri(steps + 1, steps, -1, dtype=bool)
        weights = jnp.exp(jnp.where(past, clock[None, 1:] - clock[:, None], -jnp.inf))
        return matmul(shocks.T, weights.T).T

    def advance(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return x * row[0] + row[1], x

    last, path = jax.lax.scan(
        advance, jnp.zeros_like(shocks[0]), (jnp.exp(-jnp.diff(clock)), shocks)
    )
    return jnp.concatenate([path, last[None]])
