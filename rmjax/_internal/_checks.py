"""Checks of input, and doubts about results. Here they become errors and warnings.

A check raises its error where values are known. Under `jit` none can be raised, so it returns its
outcome, and `poison` turns a failure into NaN. A doubt is a verdict that the result carries.
"""

import copy
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ._warnings import FitWarning, warn

Valid: TypeAlias = Any  # a boolean scalar: NumPy's where it is known, else traced
Result = TypeVar("Result", bound="Judged")


def known(condition: Valid) -> bool | None:
    """The truth of a scalar, or None under `jit` or `vmap`, where it has no value yet."""
    try:
        return bool(condition)
    except jax.errors.ConcretizationTypeError:
        return None


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(condition: Valid, message: str | Callable[[], str]) -> Valid:
    """Raise `ValueError` if the condition is known to fail; else return it, for `poison`."""
    holds = jnp.all(condition) if is_traced(condition) else np.all(np.asarray(condition))
    if known(holds) is False:
        raise ValueError(message if isinstance(message, str) else message())
    return holds


def poison(valid: Valid, value: Array) -> Array:
    """NaN in place of the value, and of its gradient, where a traced check failed."""
    if not is_traced(valid) and valid:
        return value
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)


def warn_if(condition: Valid, message: str | Callable[[], str]) -> None:
    if known(condition):
        warn(message if isinstance(message, str) else message(), FitWarning)


class Judged:
    """A result whose `verdicts` say, by name, whether each reason to doubt it applies.

    Verdicts are arrays, so that steps compute them in the same way under `jit`.
    """

    verdicts: dict[str, Bool[Array, ""]]

    def _concern(self, name: str) -> str:
        """The sentence for a verdict that applies."""
        raise NotImplementedError

    def concerns(self) -> list[str]:
        """The `verdicts` that apply, as sentences. This is for one result, outside `jit`."""
        return [self._concern(name) for name, applies in self.verdicts.items() if applies]


def with_verdicts(result: Result, **verdicts: Valid) -> Result:
    """The result with further verdicts. Those that are known to apply are warned of."""
    for name, applies in verdicts.items():
        warn_if(applies, functools.partial(result._concern, name))
    judged = copy.copy(result)
    object.__setattr__(judged, "verdicts", result.verdicts | verdicts)
    return judged


def all_finite(values: Array | np.ndarray, below: float = np.inf) -> Valid:
    # On the CPU, NumPy reads the same memory and saves a compilation for every new shape.
    on_host = not is_traced(values) and jax.default_backend() == "cpu"
    return (
        (np.abs(np.asarray(values)) < below).all() if on_host else (jnp.abs(values) < below).all()
    )


def require_finite(values: Array | np.ndarray, name: str, advice: str = "") -> Valid:
    """Check an array whose leading axis counts rows, naming the first bad one."""

    def message() -> str:
        rows = ~np.asarray(jnp.isfinite(values)).reshape(len(values), -1).all(axis=1)
        return (
            f"{name} must be finite, but {rows.sum():,} of {rows.size:,} rows hold NaN or infinity"
            f" (the first is row {rows.argmax()}). {advice}"
        ).strip()

    return require(all_finite(values), message)


def require_weights(weights: Float[Array, "..."], rows: int, name: str) -> Valid:
    if weights.shape != (rows,):
        raise ValueError(f"{name} must have shape ({rows},), one per row; got {weights.shape}.")
    known = weights if is_traced(weights) else np.asarray(weights)
    return (
        require_finite(weights, name)
        & require(known >= 0, f"{name} must not be negative.")
        & require((known > 0).any(), f"{name} must not all be zero.")
    )


def require_level(level: ArrayLike) -> Valid:
    if np.ndim(level) != 0:
        raise ValueError(f"level must be one number; got shape {np.shape(level)}.")
    value = level if isinstance(level, jax.Array) else np.asarray(level)
    return require(
        (value > 0) & (value < 1),
        lambda: f"level must lie strictly between 0 and 1 (write 99% as 0.99); got {level}.",
    )


def require_count(value: Any, name: str, minimum: int = 1) -> int:
    """The count as an integer. Use this result, since the value may be a float such as `3e6`."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    try:
        count = int(value) if is_whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {count}.")
    return count


def optional_count(value: Any, name: str, minimum: int = 1) -> int | None:
    return None if value is None else require_count(value, name, minimum)


def require_version(version: object) -> str | None:
    """A user's name for the state of their code, as text."""
    if not isinstance(version, str | int | None) or isinstance(version, bool) or version == "":
        raise TypeError(f'version must be a name or a whole number, such as "2"; got {version!r}.')
    return None if version is None else str(version)


def require_choice(value: object, name: str, choices: Iterable[str]) -> None:
    choices = tuple(choices)
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
