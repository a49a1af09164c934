"""What an estimator is, and what it returns."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import average
from .._internal._checks import is_traced, poison, require_finite, warn_if
from .._internal._steps import on_device
from ._measures import tail_measures
from ._problem import Problem
from ._proxy import Proxy

FIGURES = "mean", "value_at_risk", "expected_shortfall", "capital"
_FEW_SCENARIOS = 30
NON_FINITE_ADVICE = (
    "Look in the payoff for a log or root of a negative number, a division by zero or an overflow."
)


class Risk(eqx.Module):
    """An estimate of the distribution of `L = E[loss | state]`.

    Attributes:
        mean: `E[L]`, which is today's value if the outer measure is the pricing one.
        value_at_risk: the left quantile of `L` at `level`.
        expected_shortfall: the mean of `L` over its worst `1 - level` of scenarios.
        level: the probability below the tail, such as 0.99.
        evaluations: the calls of `inner` that were spent.
        interval: a 95% `(low, high)` for the expected shortfall, or None where the method
            cannot give an honest one.
        proxy: the fitted function, if any.
        conditional_value: the proxy's estimate of `L`, as a function of the outer drivers.
        losses: the estimate of `L` in each outer scenario, before any correction by `verify`.
        likelihood_ratios: the weights of those scenarios, if they were importance-sampled.
        diagnostics: further figures, by name.
        standard_errors: a dictionary with the keys `"mean"`, `"value_at_risk"`,
            `"expected_shortfall"` and `"capital"`. They include the proxy's error. It is None where
            the method cannot see its own bias.
        levels: a dictionary from each level to its `Risk`, if several were asked for.
    """

    mean: Float[Array, ""]
    value_at_risk: Float[Array, ""]
    expected_shortfall: Float[Array, ""]
    level: float = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    interval: tuple[Float[Array, ""], Float[Array, ""]] | None = None
    proxy: Proxy | None = None
    conditional_value: Callable[[Float[Array, "*outer"]], Float[Array, ""]] | None = None
    losses: Float[Array, " outer"] | None = None
    likelihood_ratios: Float[Array, " outer"] | None = None
    diagnostics: dict[str, Any] = eqx.field(default_factory=dict)
    standard_errors: dict[str, Float[Array, ""]] | None = None
    levels: dict[float, "Risk"] = eqx.field(default_factory=dict)

    @property
    def capital(self) -> Float[Array, ""]:
        """The expected shortfall less the mean."""
        return self.expected_shortfall - self.mean


class Estimator(Protocol):
    """Any function `(key, problem) -> Risk`, such as the one that `rmjax.nested(...)` returns."""

    def __call__(self, key: PRNGKeyArray, problem: Problem, /) -> Risk: ...


def at_level(estimator: Any, level: float, *, fits_proxy: bool = False) -> Estimator:
    """Note on a method its level, and what its `Risk` will hold, for transformations to read."""
    estimator.level, estimator.fits_proxy, estimator.states_errors = level, fits_proxy, False
    return estimator


def like(inner: Any, estimator: Any, **changes: Any) -> Estimator:
    """Pass what is noted on an estimator on to its transformation, but for the `changes`."""
    for name in ("level", "fits_proxy", "states_errors", "chooses_scenarios", "shifted_stages"):
        if (note := changes.get(name, noted(inner, name))) is not None:
            setattr(estimator, name, note)
    return estimator


def noted(estimator: Any, name: str) -> Any:
    """What is noted on an estimator, or on the function that it is a `functools.partial` of."""
    if isinstance(estimator, functools.partial) and not hasattr(estimator, name):
        return estimator.keywords.get(name, noted(estimator.func, name))
    return getattr(estimator, name, None)


def require_proxy(estimator: Any, name: str) -> None:
    if noted(estimator, "fits_proxy") is False:
        raise TypeError(f"{name} needs an estimator that fits a proxy, such as regress_later.")


def summarise(
    losses: Float[Array, " outer"],
    ratios: Float[Array, " outer"] | None,
    level: float,
    *,
    mean: Float[Array, ""] | None = None,
    **fields: Any,
) -> Risk:
    """The `Risk` of conditional values, one per outer scenario."""
    valid = require_finite(losses, "The conditional values", NON_FINITE_ADVICE)
    var, es = tail_measures(losses, level, likelihood_ratios=ratios)
    if ratios is not None:
        size = effective_size(losses, ratios, var)
        fields["diagnostics"] = fields.get("diagnostics", {}) | {"tail_effective_size": size}
        warn_if(
            size < _FEW_SCENARIOS,
            lambda: (
                f"The tail's effective sample size is only {size:.1f}, so the estimate is"
                " noisy. Use more scenarios, or a shift that points at the tail."
            ),
        )
    if mean is None and is_traced((losses, ratios)):
        mean = average(losses, ratios)
    elif mean is None:  # only some proxies lack a mean, so compiling this could fall on any seed
        weights = None if ratios is None else np.asarray(ratios, float)
        mean = on_device(np.average(np.asarray(losses, float), weights=weights), losses.dtype)
    return Risk(
        poison(valid, mean), var, es, level, losses=losses, likelihood_ratios=ratios, **fields
    )


@jax.jit
def effective_size(losses: Array, ratios: Array, var: Array) -> Float[Array, ""]:
    """Kish's effective sample size of the scenarios from the value at risk up."""
    tail = jnp.where(losses >= var, ratios, 0)
    return jnp.sum(tail) ** 2 / jnp.sum(tail**2)
