"""What an estimator is, and what it returns."""

from typing import Any, Protocol

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from ._arrays import average
from ._checks import poison, require_finite
from ._measures import tail_measures
from ._problem import Problem
from ._proxy import Proxy

NON_FINITE_ADVICE = (
    "Look in the payoff for a log or root of a negative number, a division by zero or an overflow."
)


class Risk(eqx.Module):
    """An estimate of the distribution of `L = E[loss | state]`.

    Attributes:
        mean: `E[L]`, which is today's value if the outer measure is the pricing one.
        value_at_risk: the left quantile of `L` at `level`.
        expected_shortfall: the mean of `L` over its worst `1 - level` of scenarios.
        interval: a 95% `(low, high)` for the expected shortfall, or None where the method
            cannot give an honest one.
        evaluations: the calls of `inner` that were spent.
        proxy: the fitted function, if any.
        losses: the estimate of `L` in each outer scenario.
        likelihood_ratios: of those scenarios, if they were importance-sampled.
        diagnostics: further figures, by name.
    """

    mean: Float[Array, ""]
    value_at_risk: Float[Array, ""]
    expected_shortfall: Float[Array, ""]
    level: float = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    interval: tuple[Float[Array, ""], Float[Array, ""]] | None = None
    proxy: Proxy | None = None
    losses: Float[Array, " outer"] | None = None
    likelihood_ratios: Float[Array, " outer"] | None = None
    diagnostics: dict[str, Any] = eqx.field(default_factory=dict)

    @property
    def capital(self) -> Float[Array, ""]:
        """The expected shortfall less the mean."""
        return self.expected_shortfall - self.mean


class Estimator(Protocol):
    """`(key, Problem) -> Risk`."""

    def __call__(self, key: PRNGKeyArray, problem: Problem, /) -> Risk: ...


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
    mean = average(losses, ratios) if mean is None else mean
    return Risk(
        poison(valid, mean), var, es, level, losses=losses, likelihood_ratios=ratios, **fields
    )
