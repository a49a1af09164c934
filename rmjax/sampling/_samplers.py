"""The sampler, `(key, Problem, n) -> Sample`, and its transformations.

A transformation changes nothing in the sampler that it is given. It notes on the problem what it
wants of the rows, and `simulate` obeys, so that a user's own function is transformed like ours.
"""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import (
    as_count,
    matmul,
    on_device,
    power_of_two,
    replace,
    resized,
    take_rows,
)
from .._internal._checks import Valid, known, require, require_choice, require_count, require_finite
from .._internal._keys import split
from .._internal._steps import step
from ..core._measures import wald, wald_statistic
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
from ._drivers import Drivers, padded, scrambled_nets, sobol
from ._evaluate import DerivativeError
from ._pool import BATCH, POOL_NUMBERS, Given, as_value, choose, search_tail, source_of, tails_of
from ._scenarios import require_levels
from ._simulate import checked_directions, require_stretch, simulate, without_slopes_if

_LEAST_POOL = 2**14  # scenarios, of which a tail of 1% then has more than a hundred
_TEST_ROWS = 32  # with fewer, the test's statistic is far from chi-squared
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
    well as fits on the drivers.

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

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        source = padded(drivers, problem.dimension)
        return simulate(
            key, with_design(problem), n, inputs=inputs, derivatives=derivatives, drivers=source
        )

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
        if problem.design is not None and problem.design.derivatives == "off":
            return drawn(sampler, key, problem, n)
        try:
            sample = drawn(sampler, key, with_design(problem, derivatives="optional"), n)
        except DerivativeError as error:  # it is raised before anything is spent
            sample = drawn(sampler, key, with_design(problem, derivatives="off"), n)
            return _without_any_slopes_if(True, sample, error.reason)
        return _tested(sample, significance)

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
        scenarios = require_count(scenarios, "scenarios")

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        pool_key, key = split(key)
        guess, tails, weigh = as_value(value, problem), tails_of(problem, levels), weighted
        batch = max(power_of_two(2 * n - 1), BATCH)
        wanted = min(max(scenarios or 4 * n, _LEAST_POOL), POOL_NUMBERS / outer_size(problem))
        size, source, asked = max(power_of_two(wanted), batch), source_of(problem), problem.design
        if asked is not None and asked.scenarios is not None:  # by a `from_pool` around this one
            equal = on_device(np.ones(len(asked.scenarios)), driver_dtype(problem))
            source = Given(asked.scenarios, equal if asked.weights is None else asked.weights)
            weigh |= asked.weights is not None
        if not isinstance(source, Given) and not problem.keyed:
            source, _ = search_tail(pool_key, guess, source, tails, size, batch)
        (net,) = scrambled_nets(pool_key, 0, outer_size(problem))
        chosen, pool = choose(net, guess, source, tails, size, batch, as_count(n))
        advice = "Check the outer function, and the value."
        require_finite(pool.values, "The conditional values", advice)
        z, ratios = resized((chosen.z, chosen.weights), n)
        problem = with_design(problem, scenarios=z, weights=ratios if weigh else None)
        sample = drawn(sampler, key, problem, n)
        if weigh and sample.weights is None:  # it came through `scenarios`, which has none
            sample = replace(sample, weights=take_rows(ratios, np.arange(len(sample.y)) % n))
        origin = dataclasses.replace(sample.origin, scenarios=len(pool.values))
        return replace(sample, origin=origin)

    return wrap_sampler("rmjax.from_pool", sampler, run)


def require_sampler(sampler: object) -> None:
    """Refuse what is not callable, and a factory of this module that has not been called."""
    is_factory = inspect.isfunction(sampler) and sampler.__module__ == __name__
    if is_factory or not callable(sampler):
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
    """A transformation of `sampler`, which gives the same kind of inputs."""
    return BuiltInSampler(name, run, getattr(sampler, "gives_drivers", False))


def drawn(sampler: Sampler, key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
    """Any sampler's rows. A sample that states no cost has cost a call for each row."""
    sample = sampler(key, problem, n)
    if not isinstance(sample, Sample):
        raise TypeError(f"A sampler must return an rmjax.Sample; got {type(sample).__name__}.")
    return (
        sample if sample.evaluations else replace(sample, evaluations=len(sample.y) * problem.cost)
    )


def derivative_test(sample: Sample) -> Float[Array, ""]:
    """Test whether a sample's pathwise derivatives can be trusted. A tiny result says no.

    The result is the p-value of `E[y z] = E[dy/dz]`, which holds for normal drivers unless the
    payoff jumps.

    One half of the rows finds the direction in which the two sides differ most, and the other
    half tests it. Second-order forms of the identity catch jumps that cancel in the first, such
    as those of a range digital. A jump that is small beside the rest of the payoff can pass.

    Args:
        sample: from `rmjax.simulate(..., inputs="drivers", derivatives=True)`, without a tilt.

    >>> import jax, rmjax
    >>> digital = rmjax.problems.get("digital")
    >>> sample = rmjax.simulate(jax.random.key(0), digital, 500, inputs="drivers", derivatives=True)
    >>> bool(rmjax.derivative_test(sample) < 1e-6)
    True
    """
    if sample.dydx is None or sample.y.ndim > 1:
        raise ValueError("The test needs a sample with one label per row, and its derivatives.")
    require_count(len(sample.y), "The number of rows", minimum=8)
    return _p_value(Padded.of(sample))


@step
def _p_value(rows: Padded) -> Float[Array, ""]:
    return wald(_stein_terms(rows, 0))


def _tested(sample: Sample, significance: float) -> Sample:
    """The sample without the derivatives that fail `derivative_test`."""
    view = sample.in_state
    tested = view if sample.dydx is None else sample
    if tested is None or tested.dydx is None:
        return sample
    # The inner drivers are always normal, and the outer ones unless they were tilted or chosen.
    none, enough = tested.x.shape[1], len(sample.y) >= _TEST_ROWS
    inner = (tested.origin.known or none) if enough else none
    whole = 0 if enough and sample.origin.normal and tested is sample else none
    limits = on_device(scipy.special.chdtri([1, 2, 3], significance), sample.y.dtype)
    firsts = on_device(np.array([inner, whole], np.int32))
    is_flat, inner_jumps, any_jumps = _failures(Padded.of(tested), firsts, limits)
    if view is not None and view.dydx is not None and known(is_flat) is not False:
        is_flat &= ~(view.dydx != 0).any()  # otherwise only the outer function is flat
    sample = _without_any_slopes_if(is_flat, sample, _ALL_ZERO)
    sample = _without_any_slopes_if(inner_jumps, sample, _FAIL)
    return without_slopes_if(any_jumps, sample, _FAIL)


def _without_any_slopes_if(failed: Valid, sample: Sample, reason: str) -> Sample:
    view = sample.in_state and without_slopes_if(failed, sample.in_state, reason)
    return replace(without_slopes_if(failed, sample, reason), in_state=view)


@step
def _failures(
    rows: Padded, firsts: Int[Array, " tests"], limits: Float[Array, "3"]
) -> tuple[Bool[Array, ""], ...]:
    """Whether the derivatives are all zero though the labels vary, and whether each test fails.

    Args:
        firsts: each test is on the inputs from one of these on. Earlier ones may have any law.
        limits: of the statistic, for one, two and three degrees of freedom.
    """
    statistics, freedoms = jax.lax.map(lambda x: wald_statistic(_stein_terms(rows, x)), firsts)
    complete = jnp.all(rows.trust > 0)  # the identity needs every row's derivative
    is_flat = ~jnp.any(rows.dydx != 0) & (jnp.ptp(rows.y) > 0)
    return is_flat, *(complete & (firsts < rows.x.shape[1]) & (statistics > limits[freedoms - 1]))


def _stein_terms(rows: Padded, first: Int[Array, ""] | int) -> Float[Array, "capacity 3"]:
    """Terms of mean 0 by Stein's identity: of first order, and of second along and across it."""
    tested, p = (jnp.arange(rows.x.shape[1]) >= first)[None], rows.probabilities
    z, dydx = rows.x * tested, rows.dydx * tested
    # The identity holds for any linear function, so taking one out only removes noise.
    slope = matmul(p, dydx)
    y, slopes = rows.y - rows.y[0] - matmul(z, slope), dydx - slope[None]
    y = y - matmul(p, y)
    size = jnp.max(jnp.abs(y)) + jnp.max(jnp.abs(slopes))
    rounding = 32 * jnp.finfo(y.dtype).eps * jnp.max(jnp.abs(rows.y))
    y, slopes = (x / jnp.where(size > rounding, size, jnp.inf) for x in (y, slopes))
    gaps = p[:, None] * (y[:, None] * z - slopes)

    second = jnp.arange(len(y)) >= rows.used // 2
    direction = matmul((~second).astype(p.dtype), gaps)
    direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-30)
    along = matmul(gaps, direction)
    terms = [
        second * along,
        second * (along * matmul(z, direction) - p * y),
        jnp.sum(gaps * z, axis=1) - jnp.sum(tested) * p * y,
    ]
    return jnp.stack(terms, axis=1)
