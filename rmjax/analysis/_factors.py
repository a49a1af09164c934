"""Risk factors, each of which names some of a problem's outer drivers."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Bool

from .._internal._checks import require
from ..core._problem import Problem, given_count, outer_size
from ..estimators.methods._stages import needs_stages

FactorDrivers: TypeAlias = Mapping[str, ArrayLike | slice | range]
Masks: TypeAlias = dict[str, Bool[np.ndarray, " outer"]]

MOST_FACTORS = 10  # Shapley's shares need a figure for every set of them
_OTHER = "other"


def factor_masks(problem: Problem, factors: FactorDrivers | None) -> Masks:
    """By name, which of the flat outer drivers are a factor's. `"other"` has any that are left.

    Args:
        factors: by name, indices or a slice of the flat drivers, or a mask of their own shape. By
            default each driver is a factor, or each column of drivers that are dates by factors.
    """
    if problem.keyed or given_count(problem) is not None:
        raise TypeError(
            "A factor is a set of normal outer drivers, which can be held at 0. A problem from keys"
            " or given scenarios has none, and its state does not say what would remain without a"
            " factor. Write outer on normal drivers, or stress the state with risk.value."
        )
    require(
        not needs_stages(problem),
        f"With {problem.dimension:,} drivers, this problem's figures come from nested simulation in"
        " two stages, whose proxy only ranks the scenarios. So it has nothing to explain, validate"
        " or report on. `rmjax run` and rmjax.estimate give its figures.",
    )
    if factors is None:
        size, columns = outer_size(problem), problem.outer_shape[-1:] or (1,)
        factors = {f"driver {i}": range(i, size, columns[0]) for i in range(columns[0])}
    if not isinstance(factors, Mapping) or not all(isinstance(name, str) for name in factors):
        raise TypeError(
            "factors must be a dictionary from names to outer drivers, as in"
            f' {{"equity": [0], "rates": [1, 2]}}; got {factors!r}.'
        )
    masks = {name: _mask(problem, name, drivers) for name, drivers in factors.items()}
    owners = sum(masks.values(), np.zeros(outer_size(problem), int))
    if (owners > 1).any():
        names = " and ".join(repr(name) for name, x in masks.items() if x[owners.argmax()])
        raise ValueError(f"The factors {names} share driver {owners.argmax()}. Give it to one.")
    if (owners == 0).any():
        require(_OTHER not in masks, f"Driver {owners.argmin()} belongs to no factor.")
        masks[_OTHER] = owners == 0
    require(
        len(masks) <= MOST_FACTORS,
        f"There can be at most {MOST_FACTORS} factors; got {len(masks)}. Group the drivers, as in"
        ' factors={"equity": [0], "rates": [1, 2]}.',
    )
    return masks


def masks_if_any(problem: Problem, factors: FactorDrivers | None) -> Masks:
    """By default keys and given scenarios have no factor, and too many drivers form one."""
    if factors is None and (problem.keyed or given_count(problem)):
        return {}
    if factors is None and np.prod(problem.outer_shape[-1:]) > MOST_FACTORS:
        factors = {"all drivers": slice(None)}
    return factor_masks(problem, factors)


def _mask(problem: Problem, name: str, drivers: object) -> Bool[np.ndarray, " outer"]:
    size = outer_size(problem)
    index = np.arange(size)[drivers] if isinstance(drivers, slice) else np.asarray(drivers)
    if index.dtype == bool and index.shape in ((size,), problem.outer_shape):
        index = np.flatnonzero(index)
    require(
        index.size > 0
        and index.ndim < 2
        and index.dtype.kind in "iu"
        and np.all((-size <= index) & (index < size)),
        f"The factor {name!r} must list one or more of the flat outer drivers, 0 to {size - 1}, or"
        f" be a mask of their shape; got {drivers!r}.",
    )
    return np.isin(np.arange(size), index % size)
