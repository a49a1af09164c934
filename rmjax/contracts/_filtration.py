"""Which drivers are known at which date, found by changing them and watching the states."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ._blocks import block_size, run
from ._scenario import Scenario

_ROUNDS = 6
_SCALES = np.array([1, 1, 2, 3, 3, 3])  # wide draws bring out rare events, such as jumps
_CHECKS, _FEWEST_CHECKS, _MOST_CHECKS = 2_048, 6, 32  # paths in all, and for each date
_TOLERANCE = 1e-4  # of a state's spread; a path built by Fourier transform has rounding errors


def first_dates(scenario: Scenario) -> Int[np.ndarray, " drivers"]:
    """The first date whose state each driver moves, or -1 if it was not seen to move any.

    Each driver is changed alone on a few paths. Then, as a check, all those that seem unknown at a
    date are changed together, which must leave the states up to that date as they were. The paths
    on which it does not are the next to be tried driver by driver.
    """
    random, dates, count = np.random.default_rng(0), scenario.dates, scenario.drivers

    def draw(rows: int) -> np.ndarray:
        scales = np.resize(_SCALES, rows)[:, None].astype(scenario.dtype)
        return scales * random.standard_normal((rows, count), scenario.dtype)

    size = block_size(scenario)
    usual = run(scenario, random.standard_normal((size, count), scenario.dtype)).states[..., :64]
    with np.errstate(invalid="ignore"):
        spread = np.abs(usual - np.median(usual, axis=-1, keepdims=True))
        tolerance = _TOLERANCE * np.nan_to_num(np.median(spread, axis=-1, keepdims=True))

    def moved(bases: np.ndarray, others: np.ndarray, masks: Any, trials: int) -> np.ndarray:
        """For each trial and base, the first date that moves when the masked drivers change."""
        before, found = _states(scenario, bases, size), []
        step = max(size // len(bases), 1)
        for start in range(0, trials, step):
            changed = masks(np.arange(start, min(start + step, trials))[:, None, None])
            after = _states(scenario, np.where(changed, others, bases).reshape(-1, count), size)
            with np.errstate(invalid="ignore", over="ignore"):
                gaps = np.abs(
                    after.reshape(dates, len(after[0]), -1, len(bases)) - before[:, :, None]
                )
                differs = (gaps > tolerance[..., None]).any(axis=1)
            found.append(np.where(differs.any(axis=0), differs.argmax(axis=0), dates))
        return np.concatenate(found)

    first, places = np.full(count, dates), np.arange(count)
    bases, others = draw(len(_SCALES)), draw(len(_SCALES))[::-1]
    checks = min(max(_CHECKS // dates, _FEWEST_CHECKS), _MOST_CHECKS)
    for _ in range(_ROUNDS):
        first = np.minimum(first, moved(bases, others, lambda j: places == j, count).min(axis=1))
        bases, others = draw(checks), draw(checks)
        seen = moved(bases, others, lambda date, first=first: first > date, dates)
        failed = (seen <= np.arange(dates)[:, None]).any(axis=0)
        if not failed.any():
            return np.where(first < dates, first, -1)
        bases, others = bases[failed][:12], others[failed][:12]
    # Drivers that act only in rare events may still be unplaced. They are left out.
    seen = moved(bases, others, lambda date: (first > date) & (first < dates), dates)
    if (seen <= np.arange(dates)[:, None]).any():
        raise ValueError(
            "Cannot tell which drivers are known at which date. Write `paths` so that each date's"
            " state follows from the one before and from drivers of its own."
        )
    return np.where(first < dates, first, -1)


def by_date(first: Int[np.ndarray, " drivers"], dates: int) -> Int[np.ndarray, "dates fresh"]:
    """The drivers that each date reveals. Short rows are filled with an index past the end."""
    groups = [np.flatnonzero(first == date) for date in range(dates)]
    table = np.full((dates, max(1, *map(len, groups))), len(first), np.int32)
    for row, group in zip(table, groups, strict=True):
        row[: len(group)] = group
    return table


def _states(
    scenario: Scenario, z: Float[np.ndarray, "n drivers"], size: int
) -> Float[np.ndarray, "dates inputs n"]:
    """Up to one block of paths, padded so that it reuses the block's compiled code."""
    return run(scenario, np.pad(z, ((0, size - len(z)), (0, 0)))).states[..., : len(z)]
