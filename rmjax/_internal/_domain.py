"""The domains of formulas: an error where the values are known, and NaN where they are traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._arrays import as_float
from ._checks import is_traced, require

NOT_LOGNORMAL = "For a rate or a spread below 0, use models.Normal or models.ShiftedLognormal."


def within(valid: Any, value: Float[Array, "*shape"], message: str) -> Float[Array, "*shape"]:
    """The value, which is NaN in each place where a traced condition fails."""
    require(valid, message)
    return jnp.where(valid, value, jnp.nan) if is_traced(valid) else value


def finite(value: ArrayLike, name: str) -> Float[Array, "..."]:
    x, seen = _both(value)
    return within(abs(seen) < np.inf, x, f"{name} must be finite.")


def not_negative(value: ArrayLike, name: str, advice: str = "") -> Float[Array, "..."]:
    (x, seen), message = _both(value), f"{name} must be finite and not negative. {advice}"
    return within((seen >= 0) & (seen < np.inf), x, message.strip())


def positive(value: ArrayLike, name: str, advice: str = "") -> Float[Array, "..."]:
    (x, seen), message = _both(value), f"{name} must be finite and positive. {advice}"
    return within((seen > 0) & (seen < np.inf), x, message.strip())


def one_number(value: Float[Array, "..."], name: str) -> Float[Array, ""]:
    if value.ndim:
        raise ValueError(f"{name} must be one number; got shape {value.shape}. Use jax.vmap.")
    return value


def _both(value: ArrayLike) -> tuple[Array, Any]:
    """As an array, and as NumPy's if it is known. That is checked at once, even under `jit`."""
    x = as_float(value)
    return x, x if is_traced(value) else np.asarray(value)
