"""What the budgeted forms of nested simulation share: inner paths on demand, and a pilot."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from ..._internal._checks import require_count, require_finite
from ..._internal._keys import fold_in, host_generator
from ..._internal._steps import on_device, require_values
from ...core._problem import (
    Problem,
    Stage,
    driver_dtype,
    normal_count,
    outer_drivers,
    require_problem,
)
from ...core._risk import NON_FINITE_ADVICE, Risk
from ...sampling._drivers import Drivers, sobol
from ...sampling._evaluate import losses_of, states_of
from ...sampling._rows import draw_rows, even_rows
from ...sampling._scenarios import given_scenarios, require_tail, warn_of_draw, warn_of_thin_tail

Vector = Float[np.ndarray, " n"]

_LEAST_CALLS = 256
_PILOT_SHARE = 1 / 16
_BLOCK_NUMBERS = 2**24


class Scenarios(NamedTuple):
    states: PyTree
    size: int
    ratios: Vector | None


class Paths:
    """A budget of inner paths, spent in batches of `unit` paths, of which `left` remain.

    The paths go through the problem's own compiled functions, whatever their allocation.
    """

    def __init__(self, key: PRNGKeyArray, problem: Problem, budget: int, drivers: Drivers) -> None:
        self.problem, self.drivers = require_problem(problem), drivers
        require_values("This method", key, problem)
        self.calls = budget // problem.cost
        if self.calls < _LEAST_CALLS:
            raise ValueError(
                f"A call of this problem costs {problem.cost:,} evaluations, so the budget must be"
                f" at least {_LEAST_CALLS * problem.cost:,}; got {budget:,}."
            )
        self.unit = 2 ** max(round(math.log2(self.calls ** (1 / 3) / 50)), 0)
        self.total = self.left = self.calls // self.unit
        self.key, self.uses, self.generator = key, 0, host_generator(key)

    @property
    def evaluations(self) -> int:
        return (self.total - self.left) * self.unit * self.problem.cost

    def next_key(self) -> PRNGKeyArray:
        self.uses += 1
        return fold_in(self.key, self.uses)

    def outer(self, count: int, stage: Stage) -> tuple[Float[np.ndarray, "n outer"], Vector | None]:
        """New outer drivers and their ratios; or a problem's given ones, if there are no more."""
        problem, dtype = self.problem, driver_dtype(self.problem)
        if problem._given is not None and count >= len(problem._given[0]):
            z, ratios = given_scenarios(problem)
        else:
            key, sizes = self.next_key(), (0, count, normal_count(problem, stage), dtype)
            even = self.drivers is sobol
            normals = even_rows(key, *sizes) if even else draw_rows(key, self.drivers, *sizes)
            z, ratios = outer_drivers(problem, stage, normals)
        return np.asarray(z, dtype), None if ratios is None else np.asarray(ratios, float)

    def scenarios(self, count: int, stage: Stage = "measure") -> Scenarios:
        """At most that many scenarios."""
        z, ratios = self.outer(count, stage)
        return Scenarios(states_of(self.problem, z), len(z), ratios)

    def batches(
        self, scenarios: Scenarios, index: Int[np.ndarray, " n"], antithetic: bool = False
    ) -> Vector:
        """For each entry of `index`, the mean loss on a new batch of paths in that scenario.

        With `antithetic`, every second path mirrors the one before it.
        """
        self.left -= len(index)
        size, dtype = math.prod(self.problem.inner_shape), driver_dtype(self.problem)
        width = size + sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(scenarios.states))
        step, means = 2 * max(_BLOCK_NUMBERS // (2 * self.unit * width), 1), []
        for start in range(0, len(index), step):
            rows = np.repeat(index[start : start + step], self.unit)
            z = self.generator.standard_normal((len(rows) // (1 + antithetic), size), dtype)
            z = np.stack([z, -z], axis=1).reshape(len(rows), size) if antithetic else z
            states = jax.tree.map(lambda x, rows=rows: x[rows], scenarios.states)
            losses = np.asarray(losses_of(self.problem, states, z), float)
            require_finite(losses, "The payoff", NON_FINITE_ADVICE)
            means.append(losses.reshape(-1, self.unit).mean(axis=1))
        return np.concatenate(means)

    def table(
        self, scenarios: Scenarios, each: int, antithetic: bool = False
    ) -> Float[np.ndarray, "scenarios each"]:
        """`each` batches in every scenario."""
        index = np.repeat(np.arange(scenarios.size), each)
        return self.batches(scenarios, index, antithetic).reshape(-1, each)

    def noise_ratio(self) -> float:
        """From a pilot: the variance of a batch in a given scenario, over the variance of `L`.

        The upper scenarios decide it. They are few, and too few inner paths cost more accuracy than
        too many, so it is at least a quarter of the figure for all scenarios.
        """
        total = int(_PILOT_SHARE * self.total)
        each = 2 * max(round(math.sqrt(total / self.unit) / 4), 2)
        table = self.table(self.scenarios(total // each, "plain"), each)
        means, noises = table.mean(axis=1), table.var(axis=1, ddof=1)

        def ratio(noise: float, variance: float) -> float:
            least = variance * math.sqrt(2 / len(table))  # what the pilot can tell from nothing
            return noise / max(variance - noise / each, least) if variance > 0 else 0.0

        low, high = np.quantile(means, [0.7, 0.96])
        slope = (high - low) / (NormalDist().inv_cdf(0.96) - NormalDist().inv_cdf(0.7))
        upper = ratio(noises[means >= low].mean(), slope**2)
        return max(ratio(noises.mean(), means.var()) / 4, upper)

    def risk(
        self,
        figures: Vector,
        losses: Vector,
        ratios: Vector | None,
        level: float,
        threshold: float | None,
        **details: Any,
    ) -> Risk:
        """The result, from figures in the order of `figures_of`."""
        warn_of_thin_tail(len(losses), level, ratios is not None)
        warn_of_draw(self.problem, len(losses))
        dtype, (mean, var, shortfall, *beyond) = driver_dtype(self.problem), figures
        if threshold is not None:
            probability = on_device(np.clip(beyond[0], 0, 1), dtype)
            details |= {"threshold": threshold, "loss_probability": probability}
        mean, var, shortfall, losses, ratios = on_device(
            (mean, var, max(shortfall, var), losses, ratios), dtype
        )
        fields: dict[str, Any] = {"losses": losses, "likelihood_ratios": ratios}
        return Risk(mean, var, shortfall, level, self.evaluations, diagnostics=details, **fields)


def require_settings(budget: int, level: float, threshold: float | None = None) -> float:
    """Check what every budgeted method takes, and return the level as a float."""
    require_count(budget, "budget", minimum=_LEAST_CALLS)
    if threshold is not None and not math.isfinite(threshold):
        raise ValueError(f"threshold must be a finite loss; got {threshold}.")
    return require_tail(budget, level)
