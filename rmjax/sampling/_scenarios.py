"""Values over outer scenarios: the step that every estimator ends with."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import joined, on_device, reshaped, taken
from .._internal._batching import map_rows
from .._internal._checks import is_traced, require_count, require_level, warn_if
from .._internal._keys import split
from .._internal._progress import announce
from .._internal._warnings import FitWarning
from ..core._problem import (
    Problem,
    Stage,
    driver_dtype,
    given_count,
    normal_count,
    outer_drivers,
    outer_size,
    require_problem,
)
from ..core._tail import warn_of_low_level
from ._drivers import Drivers, draw_rows, pseudo_random

_THIN_TAIL = 10
_BLOCK_NUMBERS = 2**25

Value = Callable[[Float[Array, " outer"], Int[Array, ""]], PyTree]


def values_over_scenarios(
    key: PRNGKeyArray, problem: Problem, values: Any, count: int, drivers: Drivers, stage: Stage
) -> tuple[Float[Array, " count"], Float[Array, " count"] | None]:
    """`over_scenarios` for a function of many rows, with which nothing of ours is compiled."""
    size, dtype = normal_count(problem, stage), driver_dtype(problem)
    if problem._given is not None:
        z, ratios = given_scenarios(problem)
        return values(z), ratios
    step, parts = max(_BLOCK_NUMBERS // size, 1), []
    for start in range(0, count, step):
        announce("Valuing", start, count)
        normals = draw_rows(key, drivers, start, min(step, count - start), size, dtype)
        z, ratios = outer_drivers(problem, stage, normals)
        parts.append((values(z), ratios))
    announce("Valuing", count, count)
    return joined(parts)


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
    return map_rows(one, jnp.arange(count), task="Valuing")


def given_scenarios(problem: Problem) -> tuple[Float[Array, "n 1"], Float[Array, " n"] | None]:
    """The drivers of a problem's given scenarios, and unless they are equal, their ratios."""
    starts, masses = problem._given or ()  # type: ignore[misc]
    equal = not is_traced(masses) and np.ptp(np.asarray(masses)) == 0
    z = on_device(reshaped(starts, len(starts), 1), driver_dtype(problem))
    return z, None if equal else len(masses) * masses


def scenarios(
    key: PRNGKeyArray, problem: Problem, outer: int, *, drivers: Drivers = pseudo_random
) -> Float[Array, " outer *shape"]:
    """The outer drivers on which `nested`, `single_stage` and `two_stage` run with this key.

    `conditional_values` of them are the true losses to compare `risk.losses` with.

    >>> import jax, rmjax
    >>> rmjax.scenarios(jax.random.key(0), rmjax.problems.get("call-5"), 10).shape
    (10, 1, 3)
    """
    design, problem = getattr(problem, "design", None), require_problem(problem)
    if design is not None and design.scenarios is not None:
        index = np.arange(require_count(outer, "outer")) % len(design.scenarios)
        return reshaped(taken(design.scenarios, index), outer, *problem.outer_shape)
    source, _, _ = scenario_source(key, problem, require_count(outer, "outer"), drivers)
    z = map_rows(source, jnp.arange(outer), task="Drawing")
    return z.reshape(outer, *problem.outer_shape)


def scenario_source(
    key: PRNGKeyArray, problem: Problem, count: int, drivers: Drivers
) -> tuple[Partial, Float[Array, " count"] | None, PRNGKeyArray]:
    """From an index to outer drivers; their likelihood ratios; and a key for everything else."""
    outer_key, rest = split(key)
    ratios = None
    warn_of_draw(problem, count)
    if count == given_count(problem):
        z, ratios = given_scenarios(problem)
        return Partial(jnp.take, z, axis=0, mode="clip"), ratios, rest
    if "measure" in problem.tilts:
        _, ratios = over_scenarios(outer_key, problem, Partial(_nothing), count, drivers)
    return Partial(_drivers_of, outer_key, problem, drivers), ratios, rest


def checked_scenarios(problem: Problem, z_outer: ArrayLike) -> Float[Array, "n outer"]:
    z = jnp.asarray(z_outer, driver_dtype(problem))
    if z.ndim == 0 or z.size == 0 or z.size != len(z) * outer_size(problem):
        raise ValueError(f"Expected rows of drivers of shape {problem.outer_shape}; got {z.shape}.")
    return z.reshape(len(z), -1)


def require_tail(outer: int, level: Any) -> float:
    """Check an estimator's level and number of scenarios, and return the level as a float."""
    require_level(level)
    require_count(outer, "outer")
    level = float(str(level)) if hasattr(level, "dtype") else float(level)
    warn_of_low_level(level, FitWarning)
    return level


def require_levels(levels: Any) -> list[float]:
    """One level or several, as floats, each once."""
    several = list(levels) if isinstance(levels, list | tuple) or np.ndim(levels) else [levels]
    require_count(len(several), "The number of levels")
    return list(dict.fromkeys(require_tail(1, level) for level in several))


def warn_of_thin_tail(outer: int, level: float, tilted: bool = False) -> None:
    """A tilted tail is judged by its effective size instead, once it has been drawn."""
    warn_if(
        outer * (1 - level) < _THIN_TAIL - 1e-6 and not tilted,
        f"{outer:,} outer scenarios leave only {outer * (1 - level):.2g} in the tail beyond level"
        f" {level}, so VaR and expected shortfall are noisy. Use more, or importance sampling.",
    )


def warn_of_draw(problem: Problem, count: int) -> None:
    given = given_count(problem)
    warn_if(
        given not in (None, count),
        lambda: (
            f"The risk is measured on {count:,} draws from the {given:,} given scenarios, and not"
            " on exactly those. Use the default method, or as many outer scenarios as were given."
        ),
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


def _drivers_of(
    key: PRNGKeyArray, problem: Problem, drivers: Drivers, index: Int[Array, ""]
) -> Float[Array, " outer"]:
    return _scenario(key, problem, lambda z, _: z, drivers, "measure", index)[0]


def _nothing(z: Array, index: Array) -> None:
    return None
