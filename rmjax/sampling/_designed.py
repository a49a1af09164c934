"""Simulation in two steps: drivers from arrays alone, and then the user's functions on them."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import joined, replace, reshaped, taken
from .._internal._batching import map_in_chunks
from .._internal._checks import all_finite, known, poison, require_finite
from .._internal._steps import step
from ..core._laws import Design
from ..core._problem import (
    Problem,
    driver_dtype,
    given_count,
    normal_count,
    outer_drivers,
    outer_size,
    path_factors,
)
from ..core._risk import NON_FINITE_ADVICE
from ..core._sample import Origin, Sample
from ._derivative_test import unless
from ._drivers import Drivers, draw_rows, even_rows, sobol
from ._evaluate import (
    DerivativeError,
    as_inputs,
    inputs_of,
    losses_of,
    pulled_back,
    require_differentiable,
    slopes_of,
    states_of,
)
from ._slope_test import JUMPS, MOST_PAIRS, state_jumps
from ._stretch import stretched_along, stretched_evenly

NOT_FINITE = (
    "the payoff's derivatives must be finite, and some are not; a branch of jnp.where that is not"
    " taken must still have a finite derivative"
)
READS_FEATURES = "proxies read the problem's features, and the payoff reads its state"
_MOVES = "reshape", "squeeze", "slice", "dynamic_slice", "convert_element_type"
_STRETCHED_ROWS = 1_024
_LEAST_FINITE = 0.02  # the share of rows that must have finite derivatives, for any to be kept


def designed_sample(
    key: PRNGKeyArray,
    problem: Problem,
    design: Design,
    count: int,
    inputs: str,
    derivatives: bool,
    drivers: Drivers,
) -> Sample:
    """`simulate`, with the rows that the design asks for. One of drivers has its states too."""
    derivatives = derivatives and design.derivatives != "off"
    if derivatives:
        require_differentiable(problem)
        if inputs == "state" and problem.features is not None:
            raise DerivativeError(READS_FEATURES)
    spent, tested = count * problem.cost, problem.keyed and design.derivatives == "optional"
    pairs = min(count // 8, MOST_PAIRS) * (derivatives and tested)
    count -= pairs
    z_outer, z_inner, weights = _drivers(key, problem, design, count, drivers)
    states = states_of(problem, z_outer)
    features = inputs_of(problem, states, z_outer.dtype)
    if inputs == "state":
        require_finite(features, "The states", "Check the problem's outer function.")
    to_state: PyTree = None
    to_inner: Any = None
    if derivatives:
        y, to_state, to_inner = slopes_of(problem, states, z_inner)
    else:
        y = losses_of(problem, states, z_inner)
    require_finite(y, "The payoff", NON_FINITE_ADVICE)
    common: dict[str, Any] = {
        "weights": weights,
        "evaluations": spent,
        "gradient_evaluations": spent * derivatives,
    }
    normal = design.scenarios is None and "train" not in problem.tilts

    def sample(x: Any, dydx: Any, origin: Origin, factors: int | None = None) -> Sample:
        found = replace(Sample(x, y, factors=factors, **common), origin=origin)
        return found if dydx is None else _with_slopes(found, reshaped(dydx, *found.x.shape))

    flat = reshaped(features, count, features.size // count)
    own = None if not derivatives or problem.features else as_inputs(to_state, y.dtype)
    if inputs == "state":
        found = sample(features, own, Origin(flat.shape[1]))
        if pairs and found.dydx is not None:
            found = unless(
                state_jumps(problem, states, z_inner, (y, to_state), pairs), found, JUMPS
            )
    else:
        dydx, objection = _to_drivers(problem, z_outer, to_state, to_inner)
        kinds = {"plain": _is_plain(problem, flat.shape[1]), "given": bool(given_count(problem))}
        origin = Origin(z_outer.shape[1], True, normal, objection, **kinds)
        found = sample(joined([z_outer, z_inner], 1), dydx, origin, path_factors(problem))
        if known(all_finite(flat)) is not False:
            dydx = None if own is None else joined([reshaped(own, *flat.shape), to_inner], 1)
            view = sample(joined([flat, z_inner], 1), dydx, Origin(flat.shape[1]))
            found = replace(found, in_state=view)
    if design.derivatives != "needed":
        return found
    complete = found.derivative_weights is None or jnp.all(found.derivative_weights > 0)
    if found.origin.objection or known(complete) is False:
        values = replace(found, dydx=None, derivative_weights=None)
        raise DerivativeError(found.origin.objection or NOT_FINITE, values)
    return replace(found, y=poison(complete, found.y), derivative_weights=None)


def _drivers(
    key: PRNGKeyArray, problem: Problem, design: Design, count: int, drivers: Drivers
) -> tuple[Float[Array, "n outer"], Float[Array, "n inner"], Float[Array, " n"] | None]:
    first, inner = normal_count(problem, "train"), math.prod(problem.inner_shape)
    sizes, weights = (0, count, first + inner, driver_dtype(problem)), None
    z = even_rows(key, *sizes) if drivers is sobol else draw_rows(key, drivers, *sizes)
    if design.scenarios is not None:  # they follow Sobol's first column, which is left to them
        z = taken(z, np.s_[:, 1 : 1 + inner])
    if design.stretch_along is not None or design.stretch:
        stretch = Partial(stretched, design.stretch, design.stretch_along)
        z, weights = map_in_chunks(stretch, z, _STRETCHED_ROWS)
    if design.scenarios is None:
        z_outer = outer_drivers(problem, "train", taken(z, np.s_[:, :first]))[0]
        return z_outer, taken(z, np.s_[:, first:]), weights
    index = np.arange(count) % len(design.scenarios)
    z_outer, ratios = taken((design.scenarios, design.weights), index)
    if ratios is not None:
        weights = ratios if weights is None else ratios * weights
    return z_outer, z, weights


def stretched(
    amount: float, along: Float[Array, "count dimension"] | None, z: Float[Array, " size"]
) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """One row's free drivers, which are the last of the problem's, or follow a tilt's selector."""
    if along is None:
        return stretched_evenly(z, amount)
    return stretched_along(z, jnp.pad(along, ((0, 0), (1, 0)))[:, 1 + along.shape[1] - len(z) :])


def _is_plain(problem: Problem, state_size: int) -> bool:
    program = getattr(problem.outer, "program", None)
    alike = program is not None and problem.features is None and state_size == outer_size(problem)
    return alike and all(eqn.primitive.name in _MOVES for eqn in program.jaxpr.eqns)  # type: ignore[union-attr]


def _to_drivers(
    problem: Problem, z: Array, to_state: PyTree, to_inner: Array | None
) -> tuple[Array | None, str | None]:
    if to_inner is None:
        return None, None
    try:
        return joined([pulled_back(problem, z, to_state), to_inner], 1), None
    except DerivativeError as error:
        return None, error.reason


def _with_slopes(sample: Sample, dydx: Float[Array, "n inputs"]) -> Sample:
    """Rows whose derivatives are not finite keep their values, and get the derivative weight 0."""
    # A gradient whose square overflows is of no more use than an infinite one.
    largest = float(jnp.finfo(dydx.dtype).max) ** 0.5
    if known(all_finite(dydx, largest)):
        return replace(sample, dydx=dydx)
    dydx, weights = _finite_slopes(dydx, largest)
    if known(weights.any()) is False:
        return replace(sample, origin=dataclasses.replace(sample.origin, objection=NOT_FINITE))
    return replace(sample, dydx=dydx, derivative_weights=weights)


@step
def _finite_slopes(dydx: Float[Array, "n inputs"], largest: float) -> tuple[Array, Array]:
    finite = jnp.all(jnp.abs(dydx) < largest, axis=1)
    weights = finite & (jnp.mean(finite) >= _LEAST_FINITE)
    usual = jnp.nan_to_num(jnp.mean(dydx, axis=0, keepdims=True, where=finite[:, None]))
    return jnp.where(finite[:, None], dydx, usual), weights.astype(dydx.dtype)
