"""A sampler that learns where the tail is, and goes there."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._internal._checks import held_warnings, require, require_count
from ..._internal._keys import split
from ...core._problem import Problem
from ...core._proxy import Fit, require_fit
from ...core._sample import Sample, Sampler, concatenate, with_effort
from ...proxies._standard import selected
from ...sampling._samplers import drawn, require_closed_form, require_sampler, wrap_sampler
from ...sampling._scenarios import require_levels
from ...sampling._selection import from_pool
from ..methods._value import ProxyValue, inputs_of_sample

_PILOT_EFFORT = 0.125
_MOST_PILOT_ROWS = 8_192


def tail_focused(
    sampler: Sampler, fit: Fit, *, level: float | Sequence[float] = 0.99, pilot: float = 1 / 3
) -> Sampler:
    """Draw a pilot, fit it, and draw the other rows where that fit puts the tail.

    The later rows are `from_pool` by the pilot's conditional value, without weights, so that a fit
    to them is most exact in the tail. The result holds all the rows.

    Args:
        fit: the fit that is used on the pilot. It may stop at an eighth of its usual work.
        level: the level whose tail is wanted, or several levels.
        pilot: the pilot's share of the rows. It has at most 8,192.
    """
    require_sampler(sampler)
    require_fit(fit)
    levels = require_levels(level)
    require(0 < pilot < 1, f"pilot must be a share strictly between 0 and 1; got {pilot}.")

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        require_count(n, "The number of rows, to leave some for a pilot,", 12)
        require_closed_form(fit, sampler, problem)
        pilot_key, fit_key, key = split(key, 3)
        count = int(np.clip(round(pilot * n), 4, min(n - 1, _MOST_PILOT_ROWS)))
        first = drawn(sampler, pilot_key, problem, count)
        with held_warnings():  # a rough pilot costs efficiency, never correctness
            proxy = selected(fit, fit_key, with_effort(first, _PILOT_EFFORT)).proxy
        value = ProxyValue(problem, proxy, inputs_of_sample(first, problem))
        rest = from_pool(sampler, value, level=levels, weighted=False)(key, problem, n - count)
        return concatenate([first, rest])

    return wrap_sampler("rmjax.tail_focused", sampler, run)
