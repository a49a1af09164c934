"""What an estimator is, and what it returns."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._internal._arrays import average, replace
from .._internal._checks import Judged, held_warnings, is_traced, poison, require_finite, warn_if
from .._internal._display import Figures, ShowsFigures
from ._measures import tail_measures
from ._outside import Batched
from ._plan import Plan
from ._problem import Problem
from ._proxy import Proxy
from ._risk_figures import risk_figures

FIGURES = "mean", "value_at_risk", "expected_shortfall", "capital"
_FEW_SCENARIOS = 30
NON_FINITE_ADVICE = (
    "Look in the payoff for a log or root of a negative number, a division by zero or an overflow."
)
_CONCERNS = {
    "derivatives_refused": "The payoff's derivatives were not used: {objection}.",
    "missed": (
        "Some scenarios that the proxy called safe lie in the tail, so it has missed a corner of"
        " them. They are counted, but few were seen. Raise the budget, or give seconds."
    ),
    "rough": (
        "The capital's standard error is {share:.0%} of it, so this answer is rough and the error"
        " itself uncertain. Raise the budget, or give seconds."
    ),
    "thin": (
        "Few of the book's scenarios lie in the tail of this mix, so its figures are rough. Raise"
        " the budget, or estimate the mix by itself with book.as_problem(weights)."
    ),
    "unconfirmed": (
        "The interval of the expected shortfall is wider than the capital, so the estimate is not"
        " confirmed: its standard error holds only if the proxy has found the whole tail. Spend"
        " more evaluations, or use a better proxy."
    ),
}


@jax.tree_util.register_pytree_node_class
class Deferred:
    """A proxy that is made when `risk.proxy` is first read, so that no other use waits for it."""

    def __init__(self, make: jax.tree_util.Partial) -> None:
        self.make = make

    @functools.cached_property
    def proxy(self) -> Proxy:
        # With arguments that have values, it is made at once even inside a caller's `jit`.
        with contextlib.nullcontext() if is_traced(self.make) else jax.core.eval_context():
            return self.make()

    def tree_flatten(self) -> tuple[tuple[jax.tree_util.Partial], None]:
        return (self.make,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[jax.tree_util.Partial]) -> "Deferred":
        return cls(*children)


class Risk(ShowsFigures, Judged):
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
        losses: the estimate of `L` in each outer scenario, before any correction by fresh paths.
        likelihood_ratios: the weights of those scenarios, if they were importance-sampled.
        diagnostics: further figures, by name.
        standard_errors: a dictionary with the keys `"mean"`, `"value_at_risk"`,
            `"expected_shortfall"` and `"capital"`. They include the proxy's error. It is None where
            the method cannot see its own bias.
        levels: a dictionary from each level to its `Risk`, if several were asked for.
        verdicts: by name, whether each reason to doubt the result applies. An eager call warns of
            those that do. After `jit`, `concerns` gives the same sentences.
        plan: the sizes that `rmjax.estimate` ran with, for its `plan` argument.
        measures: by name, the further measures that were asked for. `standard_errors` has them too.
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
    verdicts: dict[str, Bool[Array, ""]] = eqx.field(default_factory=dict)
    plan: Plan | None = None
    measures: dict[str, Float[Array, ""]] = eqx.field(default_factory=dict)

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        return found.proxy if isinstance(found, Deferred) else found

    @property
    def capital(self) -> Float[Array, ""]:
        """The expected shortfall less the mean."""
        return self.expected_shortfall - self.mean

    def _concern(self, name: str) -> str:
        shortfall = float(self.expected_shortfall)
        capital = abs(shortfall - float(self.mean)) + 1e-4 * abs(shortfall)
        share = float((self.standard_errors or {}).get("capital", 0)) / max(capital, 1e-300)
        objection = self.diagnostics.get("objection") or "the payoff jumps, or they cannot be had"
        return _CONCERNS.get(name, name).format(share=share, objection=objection)

    def _figures(self) -> Figures:
        return risk_figures(self)


class Estimator(Protocol):
    """Any function `(key, problem) -> Risk`, such as the one that `rmjax.nested(...)` returns."""

    def __call__(self, key: PRNGKeyArray, problem: Problem, /) -> Risk: ...


def outline(estimator: Estimator, key: PRNGKeyArray, problem: Problem) -> Risk | None:
    """What an estimator would return, with shapes for arrays; None if JAX cannot trace it.

    Nothing is computed, so a transformation can learn its level, or what it lacks, at no cost.
    """
    if isinstance(problem.inner, Batched):
        problem = replace(problem, inner=jax.tree_util.Partial(lambda state, z: jnp.sum(z)))
    with held_warnings(Warning):
        try:
            return eqx.filter_eval_shape(lambda key: estimator(key, problem), key)
        except Exception:  # whatever is really wrong is raised again when it runs
            return None


def require_proxy(estimator: Estimator, key: PRNGKeyArray, problem: Problem, name: str) -> None:
    found = outline(estimator, key, problem)
    if isinstance(found, Risk) and found.conditional_value is None:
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
    if mean is None:
        mean = average(losses, ratios)
    return Risk(
        poison(valid, mean), var, es, level, losses=losses, likelihood_ratios=ratios, **fields
    )


@jax.jit
def effective_size(losses: Array, ratios: Array, var: Array) -> Float[Array, ""]:
    """Kish's effective sample size of the scenarios from the value at risk up."""
    tail = jnp.where(losses >= var, ratios, 0)
    return jnp.sum(tail) ** 2 / jnp.sum(tail**2)
