"""`estimate_book` runs the engine on a loss that is a vector, and gives a `Book`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._arrays import Record, as_count, matmul, on_device, replace
from ..._internal._checks import is_traced, require, require_count, require_finite, with_verdicts
from ..._internal._keys import standard_key
from ..._internal._steps import require_values, without_derivatives
from ..._internal._tracing import refusing_derivatives
from ..._internal._warnings import FitWarning, held_warnings, warn
from ...core._estimator import require_resolved
from ...core._measures import FIGURES
from ...core._problem import Problem, require_problem
from ...core._reading import Reading
from ...core._risk import NON_FINITE_ADVICE, Plan, Risk
from ...sampling._pool import tails_of
from ...sampling._scenarios import require_levels
from ..engine._clock import run_for
from ..engine._learn import learn
from ..engine._plan import given_plan, plan_for
from ..engine._replicate import Replicates, replicate
from ..engine._report import corrected_risk
from ._mix import Factors, factors_of, mix_of, summing_to, widened
from ._optimum import least_shortfall
from ._positions import Form, with_positions

_DOUBTFUL = 0.02  # a standard error at the optimum above this share of its capital is warned of
_BUDGET, _LEAST_CALLS = 4_000_000, 10_000
_WEIGHTS_ONLY = (
    "A book has derivatives in its weights alone. For those in a model's parameters, use jax.grad"
    " of rmjax.estimate."
)


class Book(Record):
    """The conditional values of many positions, from `rmjax.estimate_book`.

    Its methods spend no evaluations. Weights, bounds and costs have the form of the positions, and
    one number stands for all those of an array, or of the whole book. A negative weight is a short
    position.

    Attributes:
        evaluations: the calls of `positions` that were spent.
        plan: the sizes that it ran with, for the `plan` argument of `rmjax.estimate_book`.
    """

    evaluations: int = eqx.field(static=True)
    plan: Plan
    _problem: Problem = eqx.field(repr=False)
    _form: Form = eqx.field(repr=False)
    _replicates: Replicates = eqx.field(repr=False)
    _factors: Factors = eqx.field(repr=False)

    @property
    def level(self) -> float:
        """The probability below the tail."""
        return self.plan.levels[0]

    def risk(self, weights: PyTree = 1.0, *, level: float | None = None) -> Risk:
        """The risk of a mix of the positions, with its standard errors.

        It runs under `jit` and `vmap`. `jax.grad` of a figure in the weights gives each position's
        mean value overall, at the VaR or in the tail. Times the weights, these are Euler's
        allocation, and sum to the figure.

        Args:
            level: another than the book's own, at which its scenarios were aimed.
        """
        levels, weights = require_levels(self.level if level is None else level), self._mix(weights)
        require(len(levels) == 1, f"level must be one number; got {level}.")
        plan = dataclasses.replace(self.plan, levels=tuple(levels))
        with without_derivatives(weights) as fixed:
            tails, count = tails_of(self._problem, levels), as_count(plan.scenarios)
            mix = mix_of(self._replicates, self._factors, fixed, tails, count, is_traced(weights))
            risk = corrected_risk(self._problem, plan, mix.replicates, {}, may_hide=mix.is_idle)
            errors = risk.standard_errors or {}
            errors, thin = widened(errors, risk.expected_shortfall, risk.mean, mix.in_tail)
            risk = require_resolved(with_verdicts(replace(risk, standard_errors=errors), thin=thin))
        if mix.slopes is None:
            return risk
        figures = jnp.stack([getattr(risk, name) for name in FIGURES[:3]])
        moves = matmul(summing_to(figures, mix.slopes, fixed), weights - fixed)
        return replace(risk, **dict(zip(FIGURES, figures + moves, strict=False)))

    def by_position(self, weights: PyTree = 1.0) -> list[dict[str, Any]]:
        """A record for each position, such as `pandas.DataFrame` takes. It needs Python.

        It has the `"position"`, its `"weight"`, the four figures of that holding alone, their
        `"standard_errors"`, and its `"share"` of the mix's capital by Euler's allocation.
        """
        require_values("by_position", self._replicates, weights)
        held, records = np.asarray(self._mix(weights)), []
        slopes = jax.grad(lambda x: self.risk(self._form.tree(x)).capital)(on_device(held))
        for i, name in enumerate(self._form.names):
            alone = self.risk(self._form.tree(held * (np.arange(len(held)) == i)))
            errors = alone.standard_errors or {}
            records.append(
                {"position": name, "weight": float(held[i])}
                | {figure: float(getattr(alone, figure)) for figure in FIGURES}
                | {"standard_errors": {figure: float(errors[figure]) for figure in FIGURES}}
                | {"share": float(held[i] * np.asarray(slopes)[i])}
            )
        return records

    def best_weights(
        self, lower: PyTree, upper: PyTree, *, capital: bool = False, cost: PyTree = 0.0
    ) -> PyTree:
        """The weights of least expected shortfall within bounds. SciPy finds them, outside `jit`.

        They are sought on the proxy's values. `risk` then values them on paths that did not choose
        them, and a large standard error is warned of.

        Args:
            lower, upper: these may be infinite. Equal bounds fix a position.
            capital: minimise the expected shortfall less the mean.
            cost: of a unit of each position, such as its price. `cost @ weights` is added to what
                is minimised, so a short position earns it.

        Raises:
            ValueError: if no weights are within the bounds, or if the risk falls without end.
        """
        require_values("best_weights", self._replicates, lower, upper, cost)
        names, dtype = np.array(self._form.names), self._replicates.first.dtype
        low, high, prices = (
            np.asarray(self._form.vector(given, name, dtype), float)
            for given, name in ((lower, "lower"), (upper, "upper"), (cost, "cost"))
        )
        require_finite(prices, "cost")
        empty = ~(low <= high) | (low == np.inf) | (high == -np.inf)
        rule = "Each lower bound must be at most the upper one, and neither may be NaN."
        require(~empty, f"No weights are within the bounds of {_listed(names[empty])}. {rule}")
        values, masses = (np.asarray(x, float) for x in self._replicates.pools)
        values, masses = values.reshape(masses.size, -1), masses.ravel() / masses.sum()
        prices = prices + (not capital) * (masses @ values)
        best = least_shortfall(values, masses, 1 - self.level, prices, low, high)
        if not np.isfinite(best).all():
            advice = "" if capital else " If their losses leave out prices, give those as cost."
            raise ValueError(
                "The request is unbounded: the risk with its cost falls without end as the holdings"
                f" of {_listed(names[np.isinf(best)])} grow. Give them finite bounds.{advice}"
            )
        with held_warnings():
            risk = self.risk(weights := self._form.tree(on_device(best, dtype)))
        error = float((risk.standard_errors or {})["capital" if capital else "expected_shortfall"])
        if error > _DOUBTFUL * (size := float(risk.capital)):
            warn(
                f"The risk at the best weights has a standard error of {error:.2g}, on a capital of"
                f" {size:.2g}, so it is rough, and a better hedge may exist. Raise the budget,"
                " or measure it with rmjax.estimate on book.as_problem(weights).",
                FitWarning,
            )
        return weights

    def as_problem(self, weights: PyTree = 1.0) -> Problem:
        """The problem whose loss is this mix, for any estimator to measure on fresh paths."""
        inner = Partial(_mixed, self._problem.inner, self._mix(weights))
        return replace(self._problem, inner=inner, _reading=Reading())

    def _mix(self, weights: PyTree) -> Float[Array, " positions"]:
        vector = self._form.vector(weights, "weights", self._replicates.first.dtype)
        require_finite(vector, "weights")
        return vector


def estimate_book(
    key: PRNGKeyArray,
    problem: Problem,
    positions: Callable[[PyTree, Float[Array, "*inner"]], PyTree],
    *,
    budget: int = _BUDGET,
    level: float = 0.99,
    seconds: float | None = None,
    plan: Plan | None = None,
) -> Book:
    """Learn the conditional value of every position from one set of paths.

    The `Book` then gives the risk of any mix of them, and the best mix, with no new evaluations.
    It takes the steps of `rmjax.estimate`, with one network for all the positions and scenarios
    that lean to unusual values of every kind. The book keeps the replicates' rows and pools.

    It runs under `jit` and `vmap`, except with `seconds`. For derivatives in the model's
    parameters, use `jax.grad` of `rmjax.estimate`.

    Args:
        problem: it gives the scenarios, and the shape of the inner drivers. Its own `inner` is not
            used, so the positions need not sum to it.
        positions: a JAX function like `problem.inner`, which returns the loss of one unit of each
            position, as an array or a dictionary. For a problem from keys it takes a key.
        budget: the most calls of `positions`, from 10,000 up.
        seconds, plan: in place of a budget, as in `rmjax.estimate`.
    """
    problem, form = with_positions(require_problem(problem), positions)
    problem = refusing_derivatives(problem, _WEIGHTS_ONLY)
    key, levels = standard_key(key), tuple(require_levels(level))
    require(len(levels) == 1, "level must be one number. For others, use book.risk(level=...).")
    given = seconds is not None, plan is not None, budget != _BUDGET
    require(sum(given) <= 1, "Give only one of seconds, plan and budget.")

    if seconds is not None:
        plan, _, replicates = run_for(key, problem, seconds, levels)
    else:
        if plan is None:
            least = _LEAST_CALLS * problem.cost
            plan = plan_for(problem, require_count(budget, "budget", least), levels)
        plan = given_plan(plan, levels)
        require(not plan.martingale, "plan must be the plan of an earlier book.")
        replicates = replicate(key, problem, plan, learn(key, problem, plan).guide)
    for part in (replicates.first, replicates.second):
        require_finite(part, "The positions' losses, by replicate,", NON_FINITE_ADVICE)
    factors = factors_of(replicates, tails_of(problem, plan.levels), as_count(plan.scenarios))
    spent = (plan.training + plan.checking) * problem.cost
    return Book(spent, plan, problem, form, replicates, factors)


def _mixed(positions: Callable[..., Array], weights: Array, state: PyTree, z: Array) -> Array:
    return jnp.sum(weights * positions(state, z))


def _listed(names: np.ndarray) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
