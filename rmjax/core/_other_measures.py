"""The expectile, spectral and entropic measures, and what any measure must be."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float
from .._internal._checks import poison, require, require_finite, require_level, require_weights
from . import _measures
from ._risk import FIGURES

_MOST_STEPS = 200


class Measure(Protocol):
    """Any JAX function of the scenarios' losses and their weights, which sum to 1, to a scalar."""

    def __call__(
        self, losses: Float[Array, " n"], weights: Float[Array, " n"], /
    ) -> Float[Array, ""]: ...


def expectile(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    level: Float[ArrayLike, ""] = 0.99,
) -> Float[Array, ""]:
    """The number `e` for which `level * E[(L - e)+] = (1 - level) * E[(e - L)+]`.

    From the level 0.5 up it is coherent, and unlike the ES it can be backtested by a score. Newey
    and Powell, *Asymmetric Least Squares Estimation and Testing*.

    Args:
        weights: the scenarios' relative probabilities; equal by default.

    >>> import rmjax
    >>> round(float(rmjax.measures.expectile([0, 10], level=0.9)), 4)
    9.0
    """
    x, p, valid = _distribution(losses, weights)
    return poison(valid & require_level(level), _expectile(x, p, jnp.asarray(level, x.dtype)))


def spectral(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    aversion: Float[ArrayLike, ""] = 25.0,
    distortion: Callable[[Float[Array, " n"]], Float[Array, " n"]] | None = None,
) -> Float[Array, ""]:
    """A mean of the quantiles `u`, with weights in proportion to `exp(-aversion * (1 - u))`.

    Acerbi, *Spectral Measures of Risk: A Coherent Representation of Subjective Risk Aversion*.

    Args:
        distortion: any other spectrum, by its integral. It takes a share `s` of the scenarios, and
            gives the weight of the worst `s`, rising from 0 to 1. The measure is coherent if it is
            concave. For instance, `lambda s: jnp.minimum(s / 0.01, 1)` gives the ES at 99%.

    >>> import jax.numpy as jnp, rmjax
    >>> float(rmjax.measures.spectral([0, 1, 1, 5], distortion=lambda s: jnp.minimum(2 * s, 1)))
    3.0
    """
    x, p, valid = _distribution(losses, weights)
    order = jnp.argsort(-x)
    x, worst = x[order], jnp.minimum(jnp.cumsum(p[order])[:-1], 1)
    if distortion is None:
        valid &= _require_aversion(aversion)
        shares = jnp.expm1(-aversion * worst) / jnp.expm1(-aversion)  # type: ignore[operator]
    else:
        shares, ends = distortion(worst), distortion(jnp.array([0, 1], x.dtype))
        valid &= require(
            jnp.abs(ends - jnp.array([0, 1])) < 1e-5, "A distortion must take 0 to 0, and 1 to 1."
        )
        valid &= require_finite(shares, "The distortion")
    return poison(valid, x[-1] + jnp.sum(shares * (x[:-1] - x[1:])))


def entropic(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    aversion: Float[ArrayLike, ""] = 1.0,
) -> Float[Array, ""]:
    """`log(E[exp(aversion * L)]) / aversion`, the certain loss that exponential utility equates.

    The aversion is per unit of loss. If the tail is heavier than exponential, as a lognormal one
    is, the true measure is infinite, and a sample's only follows its largest loss.

    >>> import rmjax
    >>> round(float(rmjax.measures.entropic([0, 1])), 4)
    0.6201
    """
    x, p, valid = _distribution(losses, weights)
    top = jax.lax.stop_gradient(jnp.max(x))
    exponents = aversion * (x - top)
    total, change = jnp.sum(p * jnp.exp(exponents)), jnp.sum(p * jnp.expm1(exponents))
    logarithm = jnp.where(total > 0.5, jnp.log1p(jnp.maximum(change, -0.9)), jnp.log(total))
    return poison(valid & _require_aversion(aversion), top + logarithm / aversion)


def loss_probability(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    threshold: Float[ArrayLike, ""] = 0.0,
) -> Float[Array, ""]:
    """`P(L > threshold)`: `rmjax.loss_probability` with the arguments of a measure.

    >>> import rmjax
    >>> float(rmjax.measures.loss_probability([-1, 0, 2, 3]))
    0.5
    """
    return _measures.loss_probability(losses, threshold, weights=weights)


def require_measures(measures: Any) -> dict[str, Measure]:
    """Each is tried on shapes alone, so that a fault shows before anything is spent."""
    if measures is None:
        return {}
    if not isinstance(measures, Mapping) or not all(
        isinstance(name, str) and callable(f) for name, f in measures.items()
    ):
        raise TypeError(
            "measures must be a dictionary from names to functions f(losses, weights), as in"
            f' {{"expectile": rmjax.measures.expectile}}; got {measures!r}.'
        )
    vector = jax.ShapeDtypeStruct((1_024,), jnp.result_type(float))
    for name, measure in measures.items():
        require(name not in FIGURES, f"{name!r} names a figure of every Risk; choose another name.")
        try:
            found = jax.eval_shape(lambda x, p, f=measure: jnp.asarray(f(x, p)), vector, vector)
        except Exception as error:
            raise TypeError(
                f"The measure {name!r} must be a JAX function f(losses, weights), but tracing it"
                f" failed: {str(error).splitlines()[0]}"
            ) from error
        require(not found.shape, f"The measure {name!r} must give one number; got {found.shape}.")
    return dict(measures)


def _distribution(losses: Any, weights: Any) -> tuple[Float[Array, " n"], Float[Array, " n"], Any]:
    """Losses, probabilities and whether they are valid. A loss of weight 0 counts for nothing."""
    x = _measures.checked_losses(losses, weights, None)
    x, valid = x.astype(jnp.promote_types(x.dtype, jnp.float32)), require_finite(x, "losses")
    p = jnp.ones_like(x) if weights is None else as_float(weights).astype(x.dtype)
    valid &= require_weights(p, len(x), "weights")
    p = p / jnp.max(p)
    return jnp.where(p > 0, x, x[jnp.argmax(p)]), p / jnp.sum(p), valid


def _require_aversion(aversion: Any) -> Any:
    positive = (aversion > 0) & (aversion < float("inf"))
    return require(positive, f"aversion must be a positive number; got {aversion}.")


@jax.jit
def _expectile(x: Array, p: Array, level: Array) -> Float[Array, ""]:
    """Newton's method on a piecewise linear equation, which ends when no loss changes its side."""

    def step(e: Array, x: Array, p: Array, level: Array) -> Array:
        shares = p * jnp.where(x > e, level, 1 - level)
        return e + jnp.sum(shares * (x - e)) / jnp.sum(shares)

    fixed = jax.lax.stop_gradient((x, p, level))

    def going(state: tuple[Array, Array, Array]) -> Array:
        count, last, e = state
        return (count < _MOST_STEPS) & jnp.any((fixed[0] > last) != (fixed[0] > e))

    mean = jnp.sum(fixed[0] * fixed[1])
    start = jnp.int32(0), mean, step(mean, *fixed)
    found = jax.lax.while_loop(going, lambda s: (s[0] + 1, s[2], step(s[2], *fixed)), start)[2]
    return step(found, x, p, level)
