"""The definitions of the value at risk and the expected shortfall in a finite sample.

They take NumPy's arrays as well as JAX's, so that a table is measured in double precision and
without the wait for JAX's import. `tail_measures` in `_measures.py` adds the checks of the input.
"""

import math
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._internal._warnings import warn

if TYPE_CHECKING:
    from jax import Array

Numbers = TypeVar("Numbers", np.ndarray, "Array")

EPSILON = float(np.finfo(float).eps)


class TailMeasures(NamedTuple, Generic[Numbers]):
    value_at_risk: Numbers
    expected_shortfall: Numbers


def var_and_es(
    losses: Numbers, tail: float, masses: Numbers | None = None, rounding: float = EPSILON
) -> TailMeasures[Numbers]:
    """`VaR = min {x : P(L > x) <= tail}` and `ES = VaR + E[(L - VaR)+] / tail`.

    Args:
        tail: the probability `1 - level`. It may be traced if there are masses.
        masses: each loss's probability, `1 / n` by default. They are not normalised.
        rounding: the error that `tail` may carry, which must not move the quantile past a tie.
    """
    count = len(losses)
    if masses is None:
        above = min(math.floor(count * (tail + rounding)), count - 1)
        worst = _largest(losses, above + 1)
        return TailMeasures(
            worst[above], worst[above] + (worst - worst[above]).sum() / count / tail
        )

    xp = losses.__array_namespace__()
    order = xp.argsort(-xp.where(masses > 0, losses, -xp.inf))
    # A running sum is rounded too: JAX adds in a tree, and NumPy adds doubles one by one.
    slack = tail * (4 * xp.finfo(masses.dtype).eps + count * EPSILON) + rounding
    beyond, last = xp.cumsum(masses[order]) > tail + slack, xp.sum(masses > 0) - 1
    var = losses[order[xp.where(beyond.any(), xp.minimum(beyond.argmax(), last), last)]]
    return TailMeasures(var, var + xp.sum(masses * xp.where(losses > var, losses - var, 0)) / tail)


def _largest(losses: Numbers, count: int) -> Numbers:
    """The largest losses, with the least of them last. This is quicker than sorting them all."""
    if isinstance(losses, np.ndarray):
        return np.partition(losses, -count)[-count:][::-1]
    import jax

    return jax.lax.top_k(losses, count)[0]


def checked_level(level: ArrayLike) -> float:
    """A level as the decimal that it prints as, so that float32's 0.9 is nine tenths."""
    if np.ndim(level) != 0:
        raise ValueError(f"level must be one number; got shape {np.shape(level)}.")
    if not 0 < (number := np.asarray(level)[()]) < 1:
        raise ValueError(
            f"level must lie strictly between 0 and 1 (write 99% as 0.99); got {number}."
        )
    return float(str(number))


def warn_of_low_level(level: float, category: type[Warning] = UserWarning) -> None:
    """Some texts call the tail's probability its level, and write 0.05 for 0.95."""
    if 0 < level < 0.5:
        warn(
            f"The level {level:.10g} leaves {100 * (1 - level):.10g}% of the scenarios in the tail."
            f" For the worst {100 * level:.10g}%, the level {1 - level:.10g} is probably meant.",
            category,
        )
