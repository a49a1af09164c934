"""Choosing a sampler's scenarios from a pool."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import replace
from .._internal._checks import require_count
from .._internal._keys import split
from .._internal._steps import capacity, light_step, on_device, resized, taken
from ..core._problem import Problem, driver_dtype, outer_size, with_design
from ..core._sample import Sample, Sampler
from ._drivers import van_der_corput
from ._pool import Pool, tail_chances, tails_of
from ._samplers import drawn, require_sampler, wrap_sampler
from ._scenarios import require_levels
from ._shift_search import block_rows, exact_pool, find_pool
from ._shifts import on_rows

_SHARES = np.array([0.5, 0.17])  # of the rows: inside the tail, and near its edge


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
    three rows stays in the body of the distribution. Inside another `from_pool` it chooses among
    that one's scenarios, and keeps its weights.

    Args:
        value: an estimate of `L` from the outer drivers, such as `risk.conditional_value`.
        level: the level whose tail is wanted, or several levels.
        weighted: give the rows their likelihood ratios as weights, so that weighted means are those
            of the problem. A regression needs none, and without them is most exact in the tail.
        scenarios: the pool's size, rounded down to a power of two of at least 16,384. By default
            it is about four times the number of rows.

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

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        pool_key, choice_key, key = split(key, 3)
        values, dtype, asked = on_rows(value, problem), driver_dtype(problem), problem.design
        tails, weigh = tails_of(levels, dtype), weighted
        if asked is None or asked.scenarios is None:
            size = block_rows(problem, scenarios or 4 * n)
            pool = find_pool(pool_key, problem, values, levels, size)[0]
        else:
            pool = exact_pool(asked.scenarios, asked.weights, values)
            weigh |= asked.weights is not None
        chances = tail_chances(pool, tails, *on_device(list(_SHARES), dtype))
        z, ratios = resized(_chosen(choice_key, pool, chances, capacity(n, outer_size(problem))), n)
        chosen = with_design(problem, scenarios=z, weights=ratios if weigh else None)
        sample = drawn(sampler, key, chosen, n)
        if weigh and sample.weights is None:  # it came through `scenarios`, which has none
            sample = replace(sample, weights=taken(ratios, np.arange(len(sample.y)) % n))
        return replace(sample, origin=dataclasses.replace(sample.origin, scenarios=len(pool.z)))

    return wrap_sampler("rmjax.from_pool", sampler, run)


@light_step
def _chosen(key: PRNGKeyArray, pool: Pool, chances: Array, count: int) -> tuple[Array, Array]:
    ranks, ratios = pool.choose(chances, van_der_corput(key, jnp.arange(count), chances.dtype))
    return pool.z[ranks], ratios
