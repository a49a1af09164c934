"""The outer scenarios on which a risk is measured, and checks that enough lie in its tail."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import on_device, reshaped, take_rows
from .._internal._batching import map_rows
from .._internal._checks import is_traced, require_count, warn_if
from .._internal._keys import split
from .._internal._warnings import FitWarning
from ..core._numpy_models import Batched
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
from ..core._tail import checked_level, warn_of_low_level
from ._drivers import Drivers, Index, draw_rows, pseudo_random
from ._evaluate import state_of, states_of

Ratios = Float[Array, " n"] | None  # of likelihood, unless all the scenarios are equally likely

STATE_NUMBERS = 2**27  # the most that are held in memory at once, in scenarios' states and drivers
_THIN_TAIL = 10  # scenarios. The mean of fewer errs by over a third of their deviation.


class Scenarios(NamedTuple):
    """The states of outer scenarios, and their likelihood ratios."""

    states: PyTree
    ratios: Ratios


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
    outer = require_count(outer, "outer")
    if design is not None and design.scenarios is not None:
        z = take_rows(design.scenarios, np.arange(outer) % len(design.scenarios))
    elif outer == given_count(problem):
        z, _ = given_scenarios(problem)
    else:
        warn_of_draw(problem, outer)
        z, _ = draw_scenarios(split(key)[0], problem, outer, drivers, "measure")
    return reshaped(z, outer, *problem.outer_shape)


def draw_scenarios(
    key: PRNGKeyArray,
    problem: Problem,
    count: int,
    drivers: Drivers,
    stage: Stage,
    first: Index = 0,
) -> tuple[Float[Array, "count outer"], Ratios]:
    """New outer drivers under a stage's tilt, if it has one, and their likelihood ratios."""
    size, dtype = normal_count(problem, stage), driver_dtype(problem)
    return outer_drivers(problem, stage, draw_rows(key, drivers, count, size, dtype, first))


def given_scenarios(problem: Problem) -> tuple[Float[Array, "n 1"], Ratios]:
    """The drivers of a problem's given scenarios, and unless they are equal, their ratios."""
    starts, masses = problem._given or ()  # type: ignore[misc]
    equal = not is_traced(masses) and np.ptp(np.asarray(masses)) == 0
    z = on_device(reshaped(starts, len(starts), 1), driver_dtype(problem))
    return z, None if equal else len(masses) * masses


def numbered_scenarios(
    key: PRNGKeyArray, problem: Problem, outer: int, drivers: Drivers, numbers: Int[ArrayLike, " n"]
) -> Scenarios:
    """Some of the `outer` scenarios that `scenarios` gives, from the first half of its key."""
    if outer == given_count(problem):
        z, ratios = take_rows(given_scenarios(problem), numbers)
        return Scenarios(states_of(problem, z), ratios)
    found, ratios = map_rows(Partial(_scenario, key, problem, drivers), numbers, task="Drawing")
    is_numpy = isinstance(problem.outer, Batched)
    return Scenarios(states_of(problem, found) if is_numpy else found, ratios)


def _scenario(
    key: PRNGKeyArray, problem: Problem, drivers: Drivers, number: Int[Array, ""]
) -> tuple[PyTree, Float[Array, ""] | None]:
    """Its state, or its drivers if the model is NumPy's, and its likelihood ratio."""
    normals = drivers(key, number, (normal_count(problem, "measure"),), driver_dtype(problem))
    z, ratio = outer_drivers(problem, "measure", normals)
    return z if isinstance(problem.outer, Batched) else state_of(problem, z), ratio


def checked_scenarios(problem: Problem, z_outer: ArrayLike) -> Float[Array, "n outer"]:
    """A user's outer drivers, with a flat row for each scenario."""
    z = jnp.asarray(z_outer, driver_dtype(problem))
    if z.ndim == 0 or z.size == 0 or z.size != len(z) * outer_size(problem):
        raise ValueError(f"Expected rows of drivers of shape {problem.outer_shape}; got {z.shape}.")
    return reshaped(z, len(z), outer_size(problem))


def require_tail(outer: int, level: float) -> float:
    """Check an estimator's level and number of scenarios, and return the level as a float."""
    level = checked_level(level)
    require_count(outer, "outer")
    warn_of_low_level(level, FitWarning)
    return level


def require_levels(levels: float | Sequence[float]) -> list[float]:
    """One level or several, as floats, each once."""
    several = list(levels) if isinstance(levels, Sequence) or np.ndim(levels) else [levels]  # type: ignore[arg-type]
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
    """Warn if scenarios are drawn from a problem's given ones, and are not exactly those."""
    given = given_count(problem)
    warn_if(
        given not in (None, count),
        lambda: (
            f"The risk is measured on {count:,} draws from the {given:,} given scenarios, and not"
            " on exactly those. Use the default method, or as many outer scenarios as were given."
        ),
    )
