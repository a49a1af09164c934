"""Timing and reporting that the cases share."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float
    warm: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.warm)

    def __str__(self) -> str:
        spread = f"{min(self.warm):.3g} to {max(self.warm):.3g}"
        extra = max(self.first - self.median, 0)
        return f"{self.median:.3g} s ({spread}); the first call took {extra:.1f} s more"


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    """The first call, which compiles, and then the warm ones."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], seconds[1:])


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
