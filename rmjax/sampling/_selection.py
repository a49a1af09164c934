"""Choosing a sampler's scenarios from a pool."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import replace
from .._internal._checks import require_count
from .._internal._keys import split
from .._internal._steps import on_device
from ..core._problem import Problem, outer_size, with_design
from ..core._sample import Sample, Sampler
from ..core._tilt import uniform_from_normal
from ._pool import PoolSource
from ._rows import even_rows
from ._samplers import drawn, require_sampler, wrap_sampler
from ._scenarios import require_levels
from ._shifts import on_rows

_POOL_NUMBERS = 2**24


def from_pool(
    sampler: Sampler,
    value: Callable[[Float[Array, "*outer"]], Float[Array, ""]],
    *,
    level: float | Sequence[float] = 0.99,
    weighted: bool = True,
    scenarios: int | None = None,
) -> Sampler:
    """Draw many outer scenarios, rank them by a cheap value, and simulate mostly the worst.

    The pool costs no call of `inner`. Since its scenarios are chosen by their value, and not by
    their drivers, this finds a tail of any shape: a fat one, a jump, or several at once. One in
    three rows stays in the body of the distribution.

    Args:
        value: an estimate of `L` from the outer drivers, such as `risk.conditional_value`.
        level: the level whose tail is wanted, or several levels.
        weighted: give the rows their likelihood ratios as weights, so that weighted means are those
            of the problem. A regression needs none, and without them is most exact in the tail.
        scenarios: the pool's size, rounded down to a power of two of at least 16,384. By default
            it is about eight times the number of rows.

    >>> import jax, rmjax
    >>> rows = rmjax.from_pool(rmjax.sampler(), lambda z: -z[0])
    >>> sample = rows(jax.random.key(0), rmjax.problems.get("put"), 1_024)
    >>> bool((sample.x[:, 0] < -2.33).mean() > 0.4)  # one row in a hundred, without the pool
    True
    """
    require_sampler(sampler)
    levels = require_levels(level)
    if not callable(value):
        raise TypeError(f"value must be a function of the outer drivers; got {value!r}.")
    if scenarios is not None:
        require_count(scenarios, "scenarios")
    if weighted and getattr(sampler, "chooses_scenarios", False):
        raise ValueError(
            "This sampler chooses its own scenarios, so weights for a pool's would be wrong. Give"
            " weighted=False, or a sampler that does not."
        )

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        pool_key, choice_key, key = split(key, 3)
        most = scenarios or min(max(8 * n, 2**14), _POOL_NUMBERS // outer_size(problem))
        pool = PoolSource(pool_key, problem, on_rows(value, problem), levels).pool(most)
        uniforms = uniform_from_normal(even_rows(choice_key, 0, n, 1, np.float64)[:, 0])
        ranks, ratios = pool.choose(pool.chances(levels, tail=0.5, near=0.17), uniforms)
        weights: Any = ratios.astype(pool.z.dtype) if weighted else None
        chosen = with_design(problem, scenarios=pool.z[pool.order[ranks]], weights=weights)
        sample = drawn(sampler, key, chosen, n)
        if weighted and sample.weights is None:  # it came through `scenarios`, which has none
            sample = replace(sample, weights=on_device(np.resize(weights, len(sample.y))))
        origin = dataclasses.replace(sample.origin, scenarios=len(pool.z))
        return replace(sample, origin=origin)

    return wrap_sampler("rmjax.from_pool", sampler, run, chooses_scenarios=True)
