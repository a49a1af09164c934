"""Warnings of a number that is valid, but was probably meant in other units."""

from typing import Any

import numpy as np

from ._checks import is_traced, warn_if

_MOST_YEARS = 200


def warn_of_percentage(value: Any, name: str, implausible: float) -> None:
    """A yearly rate or a volatility that is this large or more was likely given in per cent."""
    if not is_traced(value):
        largest = np.abs(np.asarray(value, float)).max(initial=0)
        warn_if(
            largest >= implausible,
            f"{name} is {largest:.4g}, which means {100 * largest:.4g}% a year. Rates and"
            " volatilities are fractions: write 2% as 0.02.",
        )


def warn_of_days(times: Any) -> None:
    if not is_traced(times):
        last = np.max(np.asarray(times))
        warn_if(
            last > _MOST_YEARS,
            f"The times reach {last:g}, but they are counted in years from today. Write 90 days as"
            " 90 / 365.",
        )
