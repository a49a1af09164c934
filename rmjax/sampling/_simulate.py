"""Training samples of a problem: single losses in new scenarios, or inner means in given ones."""

import dataclasses
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import (
    as_float,
    joined,
    matmul,
    on_device,
    replace,
    reshaped,
    resized,
    take_rows,
)
from .._internal._batching import map_rows
from .._internal._checks import (
    Valid,
    all_finite,
    is_traced,
    known,
    require,
    require_choice,
    require_count,
    require_finite,
)
from .._internal._steps import step
from ..core._laws import Design
from ..core._numpy_models import Batched
from ..core._problem import (
    Problem,
    driver_dtype,
    given_count,
    inner_loss,
    normal_count,
    outer_drivers,
    outer_size,
    path_factors,
    require_normal_drivers,
    require_problem,
)
from ..core._risk import NON_FINITE_ADVICE
from ..core._sample import Origin, Sample
from ._drivers import Drivers, draw_rows, is_independent, pseudo_random
from ._evaluate import (
    FEW_DRIVERS,
    DerivativeError,
    InnerPaths,
    as_inputs,
    inner_means,
    inputs_of,
    loss_and_slopes,
    losses_of,
    on_rows,
    proxy_inputs,
    pulled_back,
    require_differentiable,
    state_of,
    state_size,
    states_of,
)
from ._scenarios import checked_scenarios

CHECK_OUTER = "Check the problem's outer function."
_NOT_FINITE = (
    "the payoff's derivatives must be finite, and some are not; a branch of jnp.where that is not"
    " taken must still have a finite derivative"
)
_OUTER_FAILS = "JAX cannot differentiate the outer function"
_JUMPS = "they do not explain how a path's loss changes with the state, so the payoff seems to jump"
_LEAST_FINITE = 0.02  # the share of rows that must have finite derivatives, for any to be kept
_MOST_STRETCH = 3  # beyond it, less than one row in ten million has any weight
_MOVES = "reshape", "squeeze", "slice", "dynamic_slice", "convert_element_type"  # compute nothing
# The test for jumps in a problem from keys runs one row in so many again, and at most so many.
_RERUN_SHARE, _MOST_RERUNS = 8, 512
_NEARBY = 1 / 16  # of the way to another scenario's state, from which a path is run again
_TOLERATED = 0.05  # the share of the losses' changes that their derivatives may leave unexplained


class _Draw(NamedTuple):
    """The drivers of a sample's rows, and the rows' weights if they have any."""

    outer: Float[Array, "*n outer"]
    inner: Float[Array, "*n inner"]
    weights: Float[Array, "*n"] | None


class _Rows(NamedTuple):
    """What a simulation finds. The parts that the sample does not need are None."""

    losses: Float[Array, "*n"]
    weights: Float[Array, "*n"] | None
    drivers: Float[Array, "*n dimension"] | None
    states: Float[Array, "..."] | None
    to_state: Float[Array, "..."] | None = None
    to_inner: Float[Array, "*n inner"] | None = None
    to_drivers: Float[Array, "*n dimension"] | None = None


def simulate(
    key: PRNGKeyArray,
    problem: Problem,
    samples: int,
    *,
    inputs: Literal["state", "drivers"] = "state",
    derivatives: bool = False,
    drivers: Drivers = pseudo_random,
    stretch: float = 0.0,
    stretch_along: Float[ArrayLike, "count dimension"] | None = None,
) -> Sample:
    """A training sample, with one call of `inner` per row.

    Args:
        samples: the number of rows.
        inputs: `"state"` puts the flattened state in `x`, for regress-now. `"drivers"` puts all
            the drivers there, the outer ones first, for regress-later.
        derivatives: also give the pathwise `dy/dx`, by one reverse pass per row. They are
            unbiased only if the payoff has no jumps.
        drivers: the source of the drivers, from `rmjax.drivers`.
        stretch: multiply all the drivers by `1 + stretch / sqrt(dimension)`, and put the
            likelihood ratios in `weights`. A weighted fit then has the same target, but sees more
            of the tails. The effective sample shrinks by about `exp(-2 * stretch^2)`.
        stretch_along: instead, stretch only in the span of these rows, such as gradients at a few
            points, each in proportion to its squared length. A single one is doubled.

    >>> import jax, rmjax
    >>> problem = rmjax.problems.get("call-5")
    >>> rmjax.simulate(jax.random.key(0), problem, 8, inputs="drivers").x.shape
    (8, 15)
    """
    asked, problem = getattr(problem, "design", None), require_problem(problem)
    require_choice(inputs, "inputs", ("state", "drivers"))
    if inputs == "drivers":
        require_normal_drivers(problem, "Regress-later, like any sample of the drivers,")
    require_stretch(stretch)
    design, directions = asked or Design(), checked_directions(problem, stretch_along)
    require(directions is None or not stretch, "Give stretch or stretch_along, not both.")
    if stretch or directions is not None:
        require_normal_drivers(problem, "stretch")
        design = design._replace(stretch=stretch, stretch_along=directions)
    if derivatives := derivatives and design.derivatives != "off":
        require_differentiable(problem, inputs)
    optional, count = design.derivatives == "optional", require_count(samples, "samples")
    reruns = min(count // _RERUN_SHARE, _MOST_RERUNS) * (derivatives and optional and problem.keyed)

    if asked is not None:  # a sampler is often called in several ways, which then share these draws
        size = normal_count(problem, "train") + math.prod(problem.inner_shape)
        drivers = Partial(_look_up, draw_rows(key, drivers, count, size, driver_dtype(problem)))
    # Without its functions, all NumPy models of one shape share the compiled draws.
    draw = Partial(_draw, key, replace(problem, outer=None, inner=None), design, drivers)
    numbers = np.arange(count - reruns, dtype=np.int32)
    if isinstance(problem.inner, Batched):
        rows = _numpy_rows(problem, on_rows(draw, numbers, problem.dimension), inputs)
    else:  # in one pass, so that the drivers of a sample of states are never all in memory
        with_states = inputs == "state" or asked is not None
        row = Partial(_row, problem, draw, inputs, with_states, derivatives, optional)
        quick = asked is not None or count * problem.dimension <= FEW_DRIVERS
        rows = map_rows(row, numbers, task="Simulating", quick=quick)
    if inputs == "drivers":
        return _sample_of_drivers(problem, design, rows, derivatives)
    sample = _sample_of_states(rows, count * problem.cost, optional)
    if reruns and sample.dydx is not None:
        moved = map_rows(Partial(_from_nearby_state, problem, draw), numbers[:reruns], task=None)
        jumps = _is_unexplained(*resized((sample.y, sample.dydx), reruns), *moved)
        return without_slopes_if(jumps, sample, _JUMPS)
    return sample


def inner_sample(
    key: PRNGKeyArray,
    problem: Problem,
    z_outer: Float[ArrayLike, " n *outer"],
    *,
    inner: int,
    derivatives: bool = False,
    drivers: Drivers = pseudo_random,
) -> Sample:
    """A sample of inner means: in each given scenario, the state and the mean of `inner` losses.

    This is one stage of `two_stage`, for composing others. `rmjax.scenarios` gives scenarios.
    With two or more pseudo-random paths, the sample has their `noise`.

    Args:
        z_outer: the outer drivers, with a row for each scenario.
        inner: the number of inner paths in each.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("put")
    >>> rmjax.inner_sample(key, problem, [[-1.0], [0.0], [1.0]], inner=100).y.shape
    (3,)
    """
    design, problem = getattr(problem, "design", None) or Design(), require_problem(problem)
    states = states_of(problem, checked_scenarios(problem, z_outer))
    paths = InnerPaths(key, require_count(inner, "inner"), drivers)
    derivatives = derivatives and design.derivatives != "off"
    return sample_of_means(problem, states, paths, derivatives, design.derivatives == "optional")


def sample_of_means(
    problem: Problem, states: PyTree, paths: InnerPaths, derivatives: bool, optional: bool = False
) -> Sample:
    """`inner_sample`, in states that are at hand."""
    x = inputs_of(problem, states, driver_dtype(problem))
    require_finite(x, "The states", CHECK_OUTER)
    means, noise, slopes = inner_means(problem, states, paths, derivatives=derivatives)
    rows = _Rows(means, None, None, x, slopes)
    sample = _sample_of_states(rows, len(x) * paths.each * problem.cost, optional)
    return replace(
        sample, noise=noise if paths.each > 1 and is_independent(paths.drivers) else None
    )


def checked_directions(problem: Problem, rows: ArrayLike | None) -> Array | None:
    """A user's `stretch_along`, as an array."""
    if rows is None:
        return None
    require_normal_drivers(problem, "stretch_along")
    directions = on_device(as_float(rows), driver_dtype(problem))
    if directions.ndim != 2 or directions.shape[1] != problem.dimension:
        raise ValueError(
            f"stretch_along needs rows of {problem.dimension} drivers; got {directions.shape}."
        )
    require_finite(directions, "stretch_along")
    return directions


def require_stretch(stretch: float) -> None:
    require(
        0 <= stretch <= _MOST_STRETCH,
        f"stretch must lie between 0 and {_MOST_STRETCH}; got {stretch}.",
    )


def _look_up(rows: Float[Array, "n size"], key: PRNGKeyArray, index: Array, *_: object) -> Array:
    """A source of drivers that have been drawn already."""
    return rows[index]


def _draw(
    key: PRNGKeyArray, problem: Problem, design: Design, drivers: Drivers, number: Int[Array, ""]
) -> _Draw:
    """One row's drivers. Both sets come from one draw, as quasi-random points must."""
    first, inner = normal_count(problem, "train"), math.prod(problem.inner_shape)
    z, weight = drivers(key, number, (first + inner,), driver_dtype(problem)), None
    if design.scenarios is not None:  # their order follows Sobol's first column, which they keep
        z = z[1 : 1 + inner]
    if design.stretch_along is not None:
        # These drivers are the problem's last ones, or all of them after a tilt's selector.
        directions = jnp.pad(design.stretch_along, ((0, 0), (1, 0)))
        z, weight = _stretched_along(z, directions[:, directions.shape[1] - len(z) :])
    elif design.stretch:
        factor = 1 + design.stretch / max(len(z), 1) ** 0.5
        exponent = len(z) * math.log(factor) - (factor**2 - 1) * jnp.sum(z**2) / 2
        z, weight = factor * z, jnp.exp(exponent)
    if design.scenarios is None:
        return _Draw(outer_drivers(problem, "train", z[:first])[0], z[first:], weight)
    place = number % len(design.scenarios)
    if design.weights is not None:
        weight = design.weights[place] * (1 if weight is None else weight)
    return _Draw(design.scenarios[place], z, weight)


def _stretched_along(
    z: Float[Array, " size"], directions: Float[Array, "count size"]
) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """`(I + G'G / |G|^2) z` and its likelihood ratio, which never exceeds `e`."""
    largest = jnp.max(jnp.abs(directions), initial=0)
    g = directions / jnp.where(largest > 0, largest, 1)
    g = (g / jnp.maximum(jnp.linalg.norm(g), 1)).astype(z.dtype)
    move = matmul(matmul(z, g.T), g)
    factor = jnp.linalg.cholesky(jnp.eye(len(g), dtype=z.dtype) + matmul(g, g.T))
    return z + move, jnp.exp(
        2 * jnp.sum(jnp.log(jnp.diag(factor))) - jnp.sum(move * (z + move / 2))
    )


def _row(
    problem: Problem,
    draw: Partial,
    inputs: str,
    with_states: bool,
    derivatives: bool,
    optional: bool,
    number: Int[Array, ""],
) -> _Rows:
    """One row of a JAX model's sample."""
    z_outer, z_inner, weight = draw(number)
    state, dtype = state_of(problem, z_outer), z_inner.dtype
    drivers = jnp.concatenate([z_outer, z_inner]) if inputs == "drivers" else None
    x = proxy_inputs(problem, state, dtype) if with_states else None
    if not derivatives:
        return _Rows(inner_loss(problem, state, z_inner), weight, drivers, x)
    y, to_state, to_inner = loss_and_slopes(problem, state, z_inner, inputs == "drivers")
    row = _Rows(y, weight, drivers, x)
    if with_states and problem.features is None:
        row = row._replace(to_state=as_inputs(to_state, dtype), to_inner=to_inner)
    try:
        if to_inner is not None:
            to_outer = pulled_back(problem, z_outer, to_state)
            row = row._replace(to_drivers=jnp.concatenate([to_outer, to_inner]))
    except DerivativeError:
        if not optional:  # otherwise those to the state still serve
            raise
    return row


def _numpy_rows(problem: Problem, draw: _Draw, inputs: str) -> _Rows:
    states = states_of(problem, draw.outer)
    x = inputs_of(problem, states, draw.outer.dtype)
    if inputs == "state":  # before the model is paid for
        require_finite(x, "The states", CHECK_OUTER)
    drivers = joined([draw.outer, draw.inner], 1) if inputs == "drivers" else None
    return _Rows(losses_of(problem, states, draw.inner), draw.weights, drivers, x)


def _sample_of_states(rows: _Rows, spent: int, optional: bool) -> Sample:
    assert rows.states is not None
    require_finite(rows.states, "The states", CHECK_OUTER)
    require_finite(rows.losses, "The payoff", NON_FINITE_ADVICE)
    cost = {"evaluations": spent, "gradient_evaluations": spent * (rows.to_state is not None)}
    sample = Sample(rows.states, rows.losses, weights=rows.weights, **cost)
    return _with_slopes(replace(sample, origin=Origin(sample.x.shape[1])), rows.to_state, optional)


def _sample_of_drivers(problem: Problem, design: Design, rows: _Rows, derivatives: bool) -> Sample:
    """If the rows have finite states, the sample has them too, with the inner drivers after."""
    assert rows.drivers is not None
    require_finite(rows.losses, "The payoff", NON_FINITE_ADVICE)
    count, outer = len(rows.losses), outer_size(problem)
    spent = count * problem.cost
    cost = {"evaluations": spent, "gradient_evaluations": spent * derivatives}
    sample = Sample(
        rows.drivers, rows.losses, None, rows.weights, factors=path_factors(problem), **cost
    )
    view = None
    if rows.states is not None and known(all_finite(rows.states)) is not False:
        states = reshaped(rows.states, count, rows.states.size // count)
        x = joined([states, take_rows(rows.drivers, np.s_[:, outer:])], 1)
        view = replace(sample, x=x, factors=None, origin=Origin(states.shape[1]))
        if rows.to_state is not None:
            slopes = joined([reshaped(rows.to_state, *states.shape), rows.to_inner], 1)
            view = _with_slopes(view, slopes, optional=True)
    origin = Origin(
        known=outer,
        drivers=True,
        normal=design.scenarios is None and "train" not in problem.tilts,
        objection=_OUTER_FAILS if derivatives and rows.to_drivers is None else None,
        plain=_state_is_drivers(problem),
        given=given_count(problem) is not None,
    )
    sample = replace(sample, origin=origin, in_state=view)
    return _with_slopes(sample, rows.to_drivers, design.derivatives == "optional")


def _state_is_drivers(problem: Problem) -> bool:
    """Whether the outer function only rearranges its drivers."""
    if isinstance(problem.outer, Batched) or problem.features is not None:
        return False
    operations = {eqn.primitive.name for eqn in problem.outer.program.jaxpr.eqns}  # type: ignore[attr-defined]
    return state_size(problem) == outer_size(problem) and operations.issubset(_MOVES)


def _with_slopes(sample: Sample, slopes: Array | None, optional: bool) -> Sample:
    """Where derivatives are `optional`, a row without finite ones keeps only its value."""
    if slopes is None:
        return sample
    dydx = reshaped(slopes, *sample.x.shape)
    # A gradient whose square overflows is of no more use than an infinite one.
    largest = float(jnp.finfo(dydx.dtype).max) ** 0.5
    is_finite = known(all_finite(dydx, largest))
    if is_finite is False and not optional:
        raise DerivativeError(_NOT_FINITE)
    if is_finite or not optional:
        return replace(sample, dydx=dydx)
    dydx, weights = _finite_slopes(dydx, largest)
    if known(weights.any()) is False:
        return without_slopes_if(True, sample, _NOT_FINITE)
    return replace(sample, dydx=dydx, derivative_weights=weights)


@step
def _finite_slopes(dydx: Float[Array, "n inputs"], largest: float) -> tuple[Array, Array]:
    """The derivatives, with their mean in the rows that have none, and the rows' weights."""
    finite = jnp.all(jnp.abs(dydx) < largest, axis=1)
    weights = finite & (jnp.mean(finite) >= _LEAST_FINITE)
    usual = jnp.nan_to_num(jnp.mean(dydx, axis=0, keepdims=True, where=finite[:, None]))
    return jnp.where(finite[:, None], dydx, usual), weights.astype(dydx.dtype)


def without_slopes_if(failed: Valid, sample: Sample, reason: str) -> Sample:
    """Turn derivatives that failed a test into hints. Under `jit` they stay, with weights of 0."""
    if is_traced(failed):
        trust = sample.derivative_weights
        trust = jnp.ones_like(sample.y) if trust is None else trust
        return (
            sample if sample.dydx is None else replace(sample, derivative_weights=trust * ~failed)
        )
    if not failed:
        return sample
    origin = dataclasses.replace(sample.origin, objection=sample.origin.objection or reason)
    hints = sample.hints if sample.dydx is None else sample.dydx
    return replace(sample, dydx=None, derivative_weights=None, hints=hints, origin=origin)


def _from_nearby_state(
    problem: Problem, draw: Partial, number: Int[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, " inputs"], Float[Array, " inputs"]]:
    """A row's path from a state nearer the next row's: its loss, its derivatives, and the move."""
    own = draw(number)
    state, other = state_of(problem, own.outer), state_of(problem, draw(number + 1).outer)
    moved = jax.tree.map(
        lambda x, to: x + _NEARBY * (to - x) if eqx.is_inexact_array(x) else x, state, other
    )
    y, slopes, _ = loss_and_slopes(problem, moved, own.inner)
    before, after, slopes = (as_inputs(x, y.dtype).ravel() for x in (state, moved, slopes))
    return y, slopes, after - before


@step
def _is_unexplained(
    y: Array, slopes: Array, moved_y: Array, moved_slopes: Array, moves: Array
) -> Bool[Array, ""]:
    """A test of derivatives that needs no law of the randomness.

    Where the loss is continuous, its change lies between those that the slopes at the two ends
    give. A count or a digital whose chance moves with the state leaves that range.
    """
    ends = jnp.stack([jnp.sum(x * moves, axis=1) for x in (slopes, moved_slopes)])
    change, rounding = moved_y - y, 64 * jnp.finfo(y.dtype).eps * jnp.abs(y)
    beyond = jnp.abs(change - jnp.mean(ends, axis=0)) - jnp.ptp(ends, axis=0) / 2 - rounding
    finite = jnp.isfinite(beyond)
    total = jnp.sum(jnp.abs(change), where=finite)
    return jnp.sum(jnp.maximum(beyond, 0), where=finite) > _TOLERATED * total
