"""Searches for a kernel network's settings: Appendix A of Hejazi and Jackson."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._internal._checks import require_count
from ...core._sample import Sample
from ._kernel_network import kernel_network

_JUMP = 1.5  # a record this many times the least before it
_JUMPS = 0.1  # the share of such records that is too often
_DOUBLINGS = 12


def search_learning_rate(
    key: PRNGKeyArray, sample: Sample, *, start: float = 1.0, bisections: int = 0, **options: Any
) -> float:
    """The largest stable learning rate of `kernel_network`, by doubling or halving `start`.

    A setting is stable if over 3,000 iterations the training error falls, and at most a tenth of
    its records exceed one and a half times the least before them.

    Args:
        bisections: further steps between the last stable rate and the first unstable one.
        options: other arguments of `kernel_network`.
    """

    def stable(rate: float) -> bool:
        return _is_stable(key, sample, options | {"learning_rate": rate})

    began = stable(start)
    factor = 2.0 if began else 0.5
    for step in range(1, _DOUBLINGS + 1):
        rate = start * factor**step
        if stable(rate) != began:
            low = rate / 2 if began else rate
            return _bisect(stable, low, 2 * low, bisections)
    raise ValueError(
        f"Every learning rate from {start:g} to {rate:g} is {'stable' if began else 'unstable'}."
        " Give another start, or another batch_size."
    )


def search_batch_size(
    key: PRNGKeyArray, sample: Sample, *, start: int = 5, bisections: int = 0, **options: Any
) -> int:
    """The smallest stable batch size of `kernel_network`, found by doubling `start`.

    Stability and the other arguments are as in `search_learning_rate`.
    """

    def stable(size: float) -> bool:
        return _is_stable(key, sample, options | {"batch_size": round(size)})

    size = require_count(start, "start")
    while not stable(size):
        size *= 2
        if size > len(sample.y):
            raise ValueError("No batch size is stable. Lower the learning_rate.")
    return size if size == start else round(_bisect(stable, size, size / 2, bisections))


def _bisect(stable: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    for _ in range(require_count(steps, "bisections", minimum=0)):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if stable(middle) else (good, middle)
    return good


def _is_stable(key: PRNGKeyArray, sample: Sample, options: dict[str, Any]) -> bool:
    options = {"iterations": 3_000, **options, "tolerance": 0.0}
    fit: Any = kernel_network(**options)
    # The bare run: divergence is an answer here, and not an error.
    errors = np.asarray(fit.run(key, sample).report.history["training_error"])
    jumps = errors[1:] > _JUMP * np.minimum.accumulate(errors)[:-1]
    return bool(errors[-1] < errors[0] and jumps.mean() <= _JUMPS)
