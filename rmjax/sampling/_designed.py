"""Simulation in two steps: drivers from arrays alone, and then the user's functions on them."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._internal._arrays import replace
from .._internal._checks import require_finite
from .._internal._steps import on_device
from ..core._problem import (
    Problem,
    driver_dtype,
    normal_count,
    outer_drivers,
    outer_size,
    path_factors,
)
from ..core._risk import NON_FINITE_ADVICE
from ..core._sample import Origin, Sample
from ..core._tilt import Design
from ._drivers import Drivers, sobol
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
from ._rows import draw_rows, even_rows
from ._stretch import stretched_along, stretched_evenly

NOT_FINITE = (
    "the payoff's derivatives must be finite, and some are not; a branch of jnp.where that is not"
    " taken must still have a finite derivative"
)
READS_FEATURES = "proxies read the problem's features, and the payoff reads its state"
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
    spent = count * problem.cost
    common: dict[str, Any] = {
        "weights": weights,
        "evaluations": spent,
        "gradient_evaluations": spent * derivatives,
    }
    normal = design.scenarios is None and "train" not in problem.tilts

    def sample(x: Any, dydx: Any, origin: Origin, factors: int | None = None) -> Sample:
        return _with_finite_slopes(Sample(x, y, factors=factors, **common), dydx, origin)

    flat = features.reshape(count, -1)
    own = None if not derivatives or problem.features else as_inputs(to_state, y.dtype)
    if inputs == "state":
        found = sample(features, own, Origin(flat.shape[1]))
    else:
        dydx, objection = _to_drivers(problem, z_outer, to_state, to_inner)
        plain = np.array_equal(flat, z_outer)
        origin = Origin(z_outer.shape[1], True, normal, objection, plain=plain)
        found = sample(np.hstack([z_outer, z_inner]), dydx, origin, path_factors(problem))
        if np.isfinite(flat).all() and not plain:
            dydx = None if own is None else np.hstack([own.reshape(count, -1), to_inner])
            view = sample(np.hstack([flat, z_inner]), dydx, Origin(flat.shape[1]))
            found = replace(found, in_state=view)
    partial = found.origin.objection or found.derivative_weights is not None
    if partial and design.derivatives == "needed":
        values = replace(found, dydx=None, derivative_weights=None)
        raise DerivativeError(found.origin.objection or NOT_FINITE, values)
    return found


def _drivers(
    key: PRNGKeyArray, problem: Problem, design: Design, count: int, drivers: Drivers
) -> tuple[Float[np.ndarray, "n outer"], Float[np.ndarray, "n inner"], np.ndarray | None]:
    chosen, inner = design.scenarios, math.prod(problem.inner_shape)
    # Chosen scenarios are in the order of Sobol's first column, which is left to them.
    first = normal_count(problem, "train") if chosen is None else 1
    arguments = 0, count, first + inner, driver_dtype(problem)
    z = even_rows(key, *arguments) if drivers is sobol else draw_rows(key, drivers, *arguments)
    free, weights = z if chosen is None else z[:, 1:], None
    if design.stretch_along is not None:
        along = np.pad(design.stretch_along, ((0, 0), (1, 0)))
        free, weights = stretched_along(free, along[:, along.shape[1] - free.shape[1] :])
    elif design.stretch:
        free, weights = stretched_evenly(free, design.stretch)
    if chosen is None:
        z_outer = outer_drivers(problem, "train", free[:, :first])[0]
        return z_outer.reshape(count, outer_size(problem)), free[:, first:], weights
    index = np.arange(count) % len(chosen)
    if design.weights is not None:
        weights = design.weights[index] * (1 if weights is None else weights)
    return chosen[index], free, weights


def _to_drivers(
    problem: Problem, z: np.ndarray, to_state: PyTree, to_inner: np.ndarray | None
) -> tuple[np.ndarray | None, str | None]:
    if to_inner is None:
        return None, None
    try:
        return np.hstack([pulled_back(problem, z, to_state), to_inner]), None
    except DerivativeError as error:
        return None, error.reason


def _with_finite_slopes(sample: Sample, dydx: np.ndarray | None, origin: Origin) -> Sample:
    """Rows whose derivatives are not finite keep their values, and get the others' mean slope."""
    changes: dict[str, Any] = {}
    if dydx is not None:
        dydx = dydx.reshape(sample.x.shape)
        # A gradient whose square overflows is of no more use than an infinite one.
        finite = np.all(np.abs(dydx) < np.finfo(dydx.dtype).max ** 0.5, axis=1)
        if finite.all():
            changes = {"dydx": dydx}
        elif finite.mean() >= _LEAST_FINITE:
            filled = np.where(finite[:, None], dydx, np.median(dydx[finite], axis=0))
            changes = {"dydx": filled, "derivative_weights": finite.astype(dydx.dtype)}
        else:
            origin = Origin(origin.known, origin.drivers, origin.normal, NOT_FINITE)
    return replace(sample, origin=origin, **jax.tree.map(on_device, changes))
