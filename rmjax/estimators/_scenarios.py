"""Values over outer scenarios: the step that every estimator ends with."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..core._batching import batch_map
from ..core._checks import require_count, require_level, warn_if
from ..core._drivers import Drivers
from ..core._problem import Problem, driver_dtype
from ..core._simulate import Stage, normal_count, outer_drivers

_THIN_TAIL = 10

Value = Callable[[Float[Array, " outer"], Int[Array, ""]], PyTree]


def over_scenarios(
    key: PRNGKeyArray,
    problem: Problem,
    value: Value,
    count: int,
    drivers: Drivers,
    stage: Stage = "measure",
) -> tuple[PyTree, Float[Array, " count"] | None]:
    """`value(z_outer, index)` in each scenario, and the likelihood ratios if they are tilted."""
    one = Partial(_scenario, key, problem, value, drivers, stage)
    return batch_map(one, jnp.arange(count), task="Valuing")


def require_tail(outer: int, level: Any) -> float:
    """Check an estimator's level and number of scenarios, and return the level as a float."""
    require_level(level)
    require_count(outer, "outer")
    return float(str(level)) if hasattr(level, "dtype") else float(level)


def warn_of_thin_tail(outer: int, level: float, tilted: bool = False) -> None:
    """A tilted tail is judged by its effective size instead, once it has been drawn."""
    warn_if(
        outer * (1 - level) < _THIN_TAIL - 1e-6 and not tilted,
        f"{outer:,} outer scenarios leave only {outer * (1 - level):.2g} in the tail beyond level"
        f" {level}, so VaR and expected shortfall are noisy. Use more, or importance sampling.",
    )


def _scenario(
    key: PRNGKeyArray,
    problem: Problem,
    value: Value,
    drivers: Drivers,
    stage: Stage,
    index: Int[Array, ""],
) -> tuple[PyTree, Float[Array, ""] | None]:
    normals = drivers(key, index, (normal_count(problem, stage),), driver_dtype(problem))
    z, ratio = outer_drivers(problem, stage, normals)
    return value(z, index), ratio
