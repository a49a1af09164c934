"""Choosing a sampler's scenarios from a pool."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import as_count, on_device, power_of_two, replace, resized, taken
from .._internal._checks import require_count, require_finite
from .._internal._keys import split
from ..core._problem import Problem, driver_dtype, outer_size, with_design
from ..core._sample import Sample, Sampler
from ._aiming import search_tail, source_of
from ._nets import scrambled_nets
from ._pool import Given, as_value, choose, tails_of
from ._samplers import drawn, require_sampler, wrap_sampler
from ._scenarios import require_levels

_LEAST_BATCH, _POOL_NUMBERS = 2_048, 2**23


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
        pool_key, key = split(key)
        dtype, size, asked = driver_dtype(problem), outer_size(problem), problem.design
        own, tails, weigh = as_value(value, problem), tails_of(problem, levels), weighted
        batch = max(power_of_two(2 * n - 1), _LEAST_BATCH)
        rows = max(power_of_two(min(max(scenarios or 4 * n, 2**14), _POOL_NUMBERS / size)), batch)
        source = source_of(problem)
        if asked is not None and asked.scenarios is not None:
            equal = on_device(np.ones(len(asked.scenarios)), dtype)
            source = Given(asked.scenarios, equal if asked.weights is None else asked.weights)
            weigh |= asked.weights is not None
        if not isinstance(source, Given) and not problem.keyed:
            source = search_tail(pool_key, own, source, tails, rows, batch)[0]
        (net,) = scrambled_nets(pool_key, 0, size)
        found, pool = choose(net, own, source, tails, rows, batch, as_count(n))
        require_finite(
            pool.values, "The conditional values", "Check the outer function, and the value."
        )
        z, ratios = resized((found.z, found.weights), n)
        chosen = with_design(problem, scenarios=z, weights=ratios if weigh else None)
        sample = drawn(sampler, key, chosen, n)
        if weigh and sample.weights is None:  # it came through `scenarios`, which has none
            sample = replace(sample, weights=taken(ratios, np.arange(len(sample.y)) % n))
        return replace(
            sample, origin=dataclasses.replace(sample.origin, scenarios=len(pool.values))
        )

    return wrap_sampler("rmjax.from_pool", sampler, run)
