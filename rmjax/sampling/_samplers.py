"""The sampler, `(key, Problem, n) -> Sample`, and its transformations.

A transformation changes nothing in the sampler that it is given. It notes on the problem what it
wants of the rows, and `simulate` obeys, so that a user's own function is transformed like ours.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._internal._arrays import as_count, on_device, power_of_two, replace, resized, taken
from .._internal._checks import is_traced, require, require_choice, require_count, require_finite
from .._internal._keys import split
from ..core._problem import (
    Problem,
    driver_dtype,
    outer_size,
    require_normal_drivers,
    require_problem,
    with_design,
)
from ..core._proxy import Fit, abilities_of, no_closed_form
from ..core._sample import Padded, Sample, Sampler
from ._derivative_test import distrusted, find_jumps, without_slopes
from ._drivers import Drivers, scrambled_nets, sobol
from ._evaluate import DerivativeError
from ._pool import Given, as_value, choose, search_tail, source_of, tails_of
from ._scenarios import require_levels
from ._simulate import checked_directions, require_stretch, simulate

_TEST_ROWS = 32
_ALL_ZERO = "they are all zero though the payoff varies, so it jumps"
_FAIL = "they fail the identity E[y z] = E[dy/dz], so the payoff seems to jump"


@dataclasses.dataclass(frozen=True)
class BuiltInSampler:
    """A sampler that checks its arguments and its result."""

    name: str
    run: Callable[[PRNGKeyArray, Problem, int], Sample] = dataclasses.field(repr=False)
    gives_drivers: bool = False

    def __call__(self, key: PRNGKeyArray, problem: Problem, n: int, /) -> Sample:
        require_problem(problem)
        return self.run(key, problem, require_count(n, "n"))


def sampler(
    *,
    inputs: Literal["drivers", "state"] = "drivers",
    derivatives: bool = False,
    drivers: Drivers = sobol,
) -> Sampler:
    """`rmjax.simulate` as a `Sampler`, which is the start of a composition.

    A sample of the drivers keeps the rows' states too, so that it serves `proxies.in_state` as
    well as fits on the drivers. Only the problem's own functions are compiled, once for any `n`.

    Args:
        inputs, derivatives, drivers: as in `rmjax.simulate`. Of Sobol points, the columns after
            the first 1,024 are pseudo-random, so there may be any number of drivers.

    >>> import jax, rmjax
    >>> rows = rmjax.checked_derivatives(rmjax.sampler(derivatives=True))
    >>> sample = rows(jax.random.key(0), rmjax.problems.get("put"), 256)
    >>> sample.dydx.shape, sample.evaluations
    ((256, 2), 256)
    """
    require_choice(inputs, "inputs", ("state", "drivers"))
    options: dict[str, Any] = {"inputs": inputs, "derivatives": derivatives, "drivers": drivers}

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        return simulate(key, with_design(problem), n, **options)

    return BuiltInSampler("rmjax.sampler", run, gives_drivers=inputs == "drivers")


def checked_derivatives(sampler: Sampler, *, significance: float = 1e-5) -> Sampler:
    """Keep only the derivatives that can be trusted, and never fail for lack of them.

    - If JAX cannot differentiate the payoff, the rows are drawn without derivatives.
    - A row whose gradient is not finite keeps its value, and gets the derivative weight 0.
    - If the derivatives fail `rmjax.derivative_test`, the payoff jumps, and they are dropped. Where
      only the outer function jumps, those with respect to the state are kept.
    - A problem from keys is tested by running paths again from nearby states. That takes the place
      of an eighth of the rows, and at most 512.

    `rmjax.regress` warns of what was dropped, and why. Under `jit` or `vmap`, derivatives that fail
    stay in the sample, with `derivative_weights` of 0.

    Args:
        significance: the p-value below which the test rejects.
    """
    require_sampler(sampler)
    require(0 <= significance < 1, f"significance must lie in [0, 1); got {significance}.")

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        off = problem.design is not None and problem.design.derivatives == "off"
        try:
            sample = drawn(
                sampler, key, problem if off else with_design(problem, derivatives="optional"), n
            )
        except DerivativeError as error:
            values = error.values or drawn(sampler, key, with_design(problem, derivatives="off"), n)
            return without_slopes(values, error.reason)
        return _checked(sample, significance)

    return wrap_sampler("rmjax.checked_derivatives", sampler, run)


def stretched(
    sampler: Sampler,
    amount: float = 0.5,
    *,
    along: Float[ArrayLike, "count dimension"] | None = None,
) -> Sampler:
    """Draw wider drivers, and weight the rows back, so that a fit sees more of the tails.

    Scenarios that were chosen from a pool stay as they are, and only their inner drivers widen.
    Of two stretches, the one nearer the sampler applies.

    Args:
        amount, along: `stretch` and `stretch_along` of `rmjax.simulate`. Directions, if given,
            take the place of the amount.
    """
    require_sampler(sampler)
    require_stretch(amount)

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        require_normal_drivers(problem, "rmjax.stretched")
        directions = checked_directions(problem, along)
        return drawn(
            sampler, key, with_design(problem, stretch=amount, stretch_along=directions), n
        )

    return wrap_sampler("rmjax.stretched", sampler, run)


def require_sampler(sampler: object) -> None:
    if not callable(sampler) or (
        getattr(sampler, "__module__", "") == __name__ and not isinstance(sampler, BuiltInSampler)
    ):
        raise TypeError(
            "Expected a sampler, (key, Problem, n) -> Sample. Call the factory, as in"
            f" rmjax.sampler(); got {sampler!r}."
        )


def require_closed_form(fit: Fit, sampler: Sampler, problem: Problem) -> None:
    """A proxy of rows with inner drivers must have a mean over them."""
    later = getattr(sampler, "gives_drivers", False) and problem.dimension > outer_size(problem)
    if later and not abilities_of(fit).closed_form:
        advice = ' A sampler does that with inputs="state".'
        raise TypeError(no_closed_form(abilities_of(fit).name) + advice)


def wrap_sampler(name: str, sampler: Sampler, run: Callable[..., Sample]) -> BuiltInSampler:
    return BuiltInSampler(name, run, getattr(sampler, "gives_drivers", False))


def drawn(sampler: Sampler, key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
    """Any sampler's rows. A sample that states no cost has cost a call for each row."""
    sample = sampler(key, problem, n)
    if not isinstance(sample, Sample):
        raise TypeError(f"A sampler must return an rmjax.Sample; got {type(sample).__name__}.")
    return (
        sample if sample.evaluations else replace(sample, evaluations=len(sample.y) * problem.cost)
    )


def _checked(sample: Sample, significance: float) -> Sample:
    view, origin = sample.in_state, sample.origin
    tested = view if sample.dydx is None else sample
    if tested is None or tested.dydx is None:
        return sample
    inputs, enough = tested.x.shape[1], len(sample.y) >= _TEST_ROWS
    whole = enough and origin.normal and tested is sample
    first = (tested.origin.known or inputs) if enough else inputs
    firsts = on_device(np.array([first, 0 if whole else inputs], np.int32))
    limits = on_device(scipy.special.chdtri([1, 2, 3], significance), sample.y.dtype)
    flat, fails = find_jumps(Padded.of(tested), firsts, limits)
    if view is not None and view.dydx is not None and (is_traced(flat) or flat):
        flat &= ~(view.dydx != 0).any()  # else only the outer function is flat
    if is_traced(flat):
        view = view and distrusted(view, flat | fails[0])
        return replace(distrusted(sample, flat | fails.any()), in_state=view)
    if flat:
        return without_slopes(sample, _ALL_ZERO)
    in_inner, anywhere = np.asarray(fails)
    if in_inner:
        return without_slopes(sample, _FAIL)
    return replace(without_slopes(sample, _FAIL), in_state=view) if anywhere else sample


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
