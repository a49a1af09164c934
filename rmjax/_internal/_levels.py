"""Checks of a confidence level that need no JAX."""

from typing import Any

import numpy as np

from ._checks import warn


def checked_level(level: Any) -> float:
    """A level as the decimal that it prints as: float32's 0.9 is nine tenths."""
    if np.ndim(level) != 0:
        raise ValueError(f"level must be one number; got shape {np.shape(level)}.")
    if not 0 < level < 1:
        raise ValueError(
            f"level must lie strictly between 0 and 1 (write 99% as 0.99); got {level}."
        )
    return float(str(np.asarray(level)[()]))


def warn_of_low_level(level: float, category: type[Warning] = UserWarning) -> None:
    """Some texts call the tail's mass its level, and write 0.05 for 0.95."""
    if 0 < level < 0.5:
        warn(
            f"The level {level:.10g} leaves {100 * (1 - level):.10g}% of the scenarios in the tail."
            f" For the worst {100 * level:.10g}%, the level {1 - level:.10g} is probably meant.",
            category,
        )
