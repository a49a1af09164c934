"""What `estimate_book` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from ..._internal._arrays import Record, matmul, replace
from ..._internal._checks import (
    FitWarning,
    held_warnings,
    is_traced,
    require,
    require_finite,
    warn_if,
)
from ..._internal._steps import on_device, require_values, without_derivatives
from ...core._plan import Plan
from ...core._problem import Problem
from ...core._reading import Reading
from ...core._risk import FIGURES, Risk, with_verdicts
from ...sampling._pool import tails_of
from ...sampling._scenarios import require_levels
from ..steps._verify import reported
from ._mix import Mix, mix_of, without_shared_noise
from ._optimum import least_shortfall
from ._positions import Form
from ._simulation import Paths

_DOUBTFUL = 0.02  # a standard error at the optimum above this share of its capital is warned of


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
    _paths: Paths = eqx.field(repr=False)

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
        with without_derivatives(weights) as fixed:
            mix = self._figures_of(fixed, levels[0], is_traced(weights))
            blank = Risk(None, None, None, levels[0], self.evaluations)  # type: ignore[arg-type]
            risk = reported(self._problem, blank, mix.figures, levels, mix.measured)
            risk = with_verdicts(risk, thin=mix.thin)
        if mix.slopes is None:
            return risk
        moves = zip(FIGURES, matmul(mix.slopes, weights - fixed), strict=False)
        return replace(risk, **{name: getattr(risk, name) + move for name, move in moves})

    def by_position(self, weights: PyTree = 1.0) -> list[dict[str, Any]]:
        """A record for each position, such as `pandas.DataFrame` takes. It needs Python.

        It has the `"position"`, its `"weight"`, the four figures of that holding alone, their
        `"standard_errors"`, and its `"share"` of the mix's capital by Euler's allocation.
        """
        require_values("by_position", self._paths, weights)
        held, records = np.asarray(self._mix(weights)), []
        slopes = np.asarray(self._figures_of(on_device(held), self.level, True).slopes, float)
        for i, name in enumerate(self._form.names):
            alone = self.risk(self._form.tree(held * (np.arange(len(held)) == i)))
            errors: Any = alone.standard_errors
            records.append(
                {"position": name, "weight": float(held[i])}
                | {figure: float(getattr(alone, figure)) for figure in FIGURES}
                | {"standard_errors": {figure: float(errors[figure]) for figure in FIGURES}}
                | {"share": float(held[i] * (slopes[2, i] - slopes[0, i]))}
            )
        return records

    def best_weights(
        self, lower: PyTree, upper: PyTree, *, capital: bool = False, cost: PyTree = 0.0
    ) -> PyTree:
        """The weights of least expected shortfall within bounds. SciPy finds them, outside `jit`.

        They are sought on the proxy's values and on the simulated means. Paths that neither has
        seen then choose between the two, and give the error that is warned of if it is large.
        To confirm the result on new scenarios too, estimate `as_problem(weights)`.

        Args:
            lower, upper: these may be infinite. Equal bounds fix a position.
            capital: minimise the expected shortfall less the mean.
            cost: of a unit of each position, such as its price. `cost @ weights` is added to what
                is minimised, so a short position earns it.

        Raises:
            ValueError: if no weights are within the bounds, or if the risk falls without end.
        """
        require_values("best_weights", self._paths, lower, upper, cost)
        names, dtype = np.array(self._form.names), self._paths.values.dtype
        low, high, prices = (
            np.asarray(self._form.vector(given, name, dtype), float)
            for given, name in ((lower, "lower"), (upper, "upper"), (cost, "cost"))
        )
        require_finite(prices, "cost")
        empty = ~(low <= high) | (low == np.inf) | (high == -np.inf)
        require(
            ~empty,
            lambda: (
                f"No weights are within the bounds of {_listed(names[empty])}. Each lower bound"
                " must be at most the upper one, and neither may be NaN."
            ),
        )
        options = [
            least_shortfall(
                x, p, 1 - self.level, prices + (not capital) * (p @ x) / p.sum(), low, high
            )
            for x, p in self._tables()
        ]
        if not (bounded := [x for x in options if np.isfinite(x).all()]):
            raise ValueError(
                "The request is unbounded: the risk with its cost falls without end as the holdings"
                f" of {_listed(names[np.isinf(options[0])])} grow. Give them finite bounds."
                + " If their losses leave out their prices, give those as cost."
                * (not capital)
            )

        def judged(best: np.ndarray) -> tuple[float, float, float, PyTree]:
            """The objective at its cautious end, its error, the capital, and the weights."""
            with held_warnings(FitWarning):
                risk: Any = self.risk(weights := self._form.tree(on_device(best, dtype)))
            name = "capital" if capital else "expected_shortfall"
            value, error = float(getattr(risk, name)), float(risk.standard_errors[name])
            return value + prices @ best + error, error, float(risk.capital), weights

        _, error, size, weights = min(map(judged, bounded), key=lambda option: option[0])
        warn_if(
            error > _DOUBTFUL * size,
            f"The risk at the best weights has a standard error of {error:.2g}, on a capital of"
            f" {size:.2g}, so the optimiser may have exploited the book's errors. Raise the budget,"
            " or confirm them with rmjax.estimate on book.as_problem(weights).",
        )
        return weights

    def as_problem(self, weights: PyTree = 1.0) -> Problem:
        """The problem whose loss is this mix, for any estimator to measure on fresh paths."""
        inner = Partial(_mixed, self._problem.inner, self._mix(weights))
        return replace(self._problem, inner=inner, _reading=Reading())

    def _figures_of(self, weights: Float[Array, " positions"], level: float, sloped: bool) -> Mix:
        tails = tails_of([level], weights.dtype)
        return mix_of(self._paths, weights, tails, not self._problem.keyed, sloped)

    def _mix(self, weights: PyTree) -> Float[Array, " positions"]:
        vector = self._form.vector(weights, "weights", self._paths.values.dtype)
        require_finite(vector, "weights")
        return vector

    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The positions' values and the scenarios' probabilities, by the proxy and as simulated."""
        paths = self._paths
        ratios = paths.ratios[np.arange(paths.halves.shape[1]) % len(paths.ratios)]
        halves = without_shared_noise(paths.halves, jnp.stack([ratios, ratios]))
        simulated = np.asarray(paths.values, float) + np.mean(halves, axis=0)[: len(paths.values)]
        proxy: Any = (paths.values, paths.ratios) if paths.many is None else paths[-2:]
        return [
            (
                np.asarray(values, float).reshape(ratios.size, -1),
                np.asarray(ratios, float).ravel() / ratios.size,
            )
            for values, ratios in (proxy, (simulated, paths.ratios))
        ]


def _mixed(positions: Callable[..., Array], weights: Array, state: PyTree, z: Array) -> Array:
    return jnp.sum(weights * positions(state, z))


def _listed(names: np.ndarray) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
