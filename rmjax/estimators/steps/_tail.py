"""A proxy's tail: a law that samples it, and the proxy's own risk measured precisely."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._batching import spreading_jit
from ...core._measures import tail_measures
from ...core._problem import Problem, outer_size
from ...core._risk import Risk
from ...core._tilt import Mixture, Tilt
from ...sampling._drivers import sobol
from ...sampling._scenarios import over_scenarios
from ...sampling._shifts import tail_mixture

_SCENARIOS = 2**16
_PARTS = 8
# The shares of draws that are shifted to the tail, left as they are, and widened.
_SHARES = 0.6, 0.2, 0.2


class Tail(NamedTuple):
    """`problem` is tilted to the tail for measuring. `tied` is the share of an atom at the VaR."""

    problem: Problem
    losses: Float[Array, " scenarios"]
    ratios: Float[Array, " scenarios"]
    value_at_risk: Float[Array, ""]
    expected_shortfall: Float[Array, ""]
    shortfall_error: Float[Array, ""]
    tied: Float[Array, ""]

    def membership(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """The indicator of a set of probability exactly `1 - level`, with ties shared out."""
        return jnp.where(values == self.value_at_risk, self.tied, values > self.value_at_risk)

    def nearness(self, values: Float[Array, " n"]) -> tuple[Array, Array]:
        """A kernel around the value at risk, and the distances from it in bandwidths."""
        width = (self.expected_shortfall - self.value_at_risk) / 2
        least = 8 * jnp.finfo(values.dtype).eps * jnp.abs(self.value_at_risk) + 1e-20
        distances = jnp.clip((values - self.value_at_risk) / jnp.maximum(width, least), -30, 30)
        return jnp.exp(-(distances**2) / 2), distances


def proxy_of(risk: Risk) -> Callable[..., Float[Array, ""]]:
    if not isinstance(risk, Risk) or risk.conditional_value is None:
        raise TypeError(
            "This needs the Risk of an estimator that fits a proxy, such as regress_later."
        )
    return risk.conditional_value


def find_tail(
    key: PRNGKeyArray, problem: Problem, value: Callable[..., Float[Array, ""]], level: float
) -> Tail:
    search_key, key = jax.random.split(key)
    problem = replace(problem, _tilts={})
    return _measure(
        key, problem, value, tail_mixture(search_key, problem, value, level=level), level
    )


@spreading_jit
def _measure(
    key: PRNGKeyArray, problem: Problem, value: Callable[..., Array], mixture: Mixture, level: float
) -> Tail:
    # The widened draws reach tails that the proxy does not know of.
    scales = jnp.append(jnp.ones(len(mixture.shares) + 1), 1 + outer_size(problem) ** -0.5)
    shares = jnp.append(
        _SHARES[0] * mixture.shares / jnp.sum(mixture.shares), jnp.array(_SHARES[1:])
    )
    law = Tilt(jnp.pad(mixture.shifts, ((0, 2), (0, 0))), scales, shares)
    problem = replace(problem, _tilts={"measure": law})
    losses, ratios = over_scenarios(key, problem, value, _SCENARIOS, sobol)
    assert ratios is not None
    var, es = tail_measures(losses, level, likelihood_ratios=ratios)
    # Each part is a Sobol net by itself. Their spread overstates the error of the whole.
    parts = jnp.mean((ratios * jnp.maximum(losses - var, 0)).reshape(_PARTS, -1), axis=1)
    error = jnp.std(parts, ddof=1) / _PARTS**0.5 / (1 - level)
    tied = (1 - level - jnp.mean(ratios * (losses > var))) / jnp.mean(ratios * (losses == var))
    return Tail(problem, losses, ratios, var, es, error, jnp.clip(tied, 0, 1))
