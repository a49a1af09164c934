"""The derivatives of a risk's figures, for `jax.grad`.

Parameters that move a jump get differences on shared paths, and the others pathwise derivatives.
A proxy says where the tail is, so the estimator's own work is never differentiated.
"""

import contextlib
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._arrays import matmul, power_of_two, replace
from ..._internal._checks import is_traced, poison, require, require_count
from ..._internal._jumps import Movable, split_off, tracers
from ..._internal._keys import fold_in, split
from ..._internal._steepness import Rough, rough_arrays
from ..._internal._steps import outermost, step, without_derivatives
from ..._internal._tracing import Traced, refusing_derivatives, trace
from ...core._measures import Measure, require_measures
from ...core._problem import Problem, driver_dtype, require_problem
from ...core._risk import Estimator, Risk
from ...sampling._differences import Differences, completed, require_few
from ...sampling._pool import Value
from ..methods._value import value_of
from ._tails import MEASURED, Figures, find_tails

_MOST_ROWS, _MOST_NUMBERS = 4_096, 2**25  # of gradients in one replicate, which bounds its memory
_FOR_MEASURES = 8  # times the samples, since a measure may depend on a narrow band of scenarios
_STREAM = 2**20  # of the key, apart from any that the estimator folds in
_FIRST_ONLY = (
    "A risk has first derivatives only, since the second would leave out how the tail moves. Take"
    " the difference of two gradients with one key."
)
_OWN_JUMP = (
    "A measure jumps or rises steeply at a parameter that is differentiated, such as a threshold."
    " Subtract the threshold from the problem's loss instead, and compare with 0."
)
_UNKNOWN_MEASURE = "To differentiate a risk's measures, give them to with_gradient as measures=."


def with_gradient(
    estimator: Estimator, *, samples: int = 32_768, measures: Mapping[str, Measure] | None = None
) -> Estimator:
    """Let `jax.grad` give the sensitivities of a regression estimator's figures.

    They are to whatever the problem's functions hold or close over, by the formulas of
    `rmjax.sensitivities`, and are right where the payoff jumps. The sampling and the training are
    not differentiated. The interval moves with the ES, and the standard errors, `losses` and the
    proxy count as constants. There are no second derivatives.

    Args:
        samples: calls of `inner` with a gradient, which are made only when a derivative is taken.
            Each number that moves a jump takes more, as in `rmjax.parameter_greeks`.
            `risk.evaluations` counts none of them.
        measures: those that the estimator was given, if they are to have derivatives too.

    >>> import jax, rmjax
    >>> line = rmjax.regress_later(rmjax.proxies.polynomial(degree=1), samples=64, outer=4_096)
    >>> def shortfall(size):
    ...     problem = rmjax.Problem(lambda z: size * z[0], lambda s, z: s + z[0], 1, 1)
    ...     return rmjax.with_gradient(line)(jax.random.key(0), problem).expected_shortfall
    >>> round(float(jax.grad(shortfall)(3.0)), 1)
    2.7
    """
    require_count(samples, "samples", minimum=1_024)
    measures = require_measures(measures)

    def differentiable(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        traced = require_problem(problem)
        if outermost() and not is_traced(traced):
            return estimator(key, problem)
        functions = {name: _traced_measure(x, traced) for name, x in measures.items()}
        if not is_traced(traced):
            return _with_own_parameters(estimator(key, problem), functions)
        # The estimator differentiates a measure's own parameters, and must then stay traced.
        with contextlib.ExitStack() as eagerly:
            key, fixed = eagerly.enter_context(without_derivatives((key, traced)))
            if is_traced(functions):
                eagerly.close()
            risk = _with_own_parameters(estimator(key, fixed), functions)
            value, levels = value_of(risk, fixed), tuple(risk.levels or [risk.level])
        arrays, movable = split_off(traced, tracers(traced))
        names = [name for name in risk.measures if name in measures]
        held = jax.lax.stop_gradient([functions[name] for name in names])
        given = movable, fold_in(key, _STREAM), value, held
        moves = _zeros(arrays, *given, levels=levels, samples=samples)
        by_level = {x: moves[3 * i : 3 * i + 3] for i, x in enumerate(levels)}
        if risk.measures:
            zeros = dict(zip(names, moves[3 * len(levels) :], strict=True))
            if len(names) < len(risk.measures):
                refused = refusing_derivatives(moves, _UNKNOWN_MEASURE)[0]
                zeros = dict.fromkeys(risk.measures, refused) | zeros
            risk = replace(
                risk, measures={name: x + zeros[name] for name, x in risk.measures.items()}
            )
        moved = {x: _moved(each, by_level[x]) for x, each in risk.levels.items()}
        return replace(_moved(risk, by_level[risk.level]), levels=moved)

    return differentiable


def drivers_of(problem: Problem) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((problem.dimension,), driver_dtype(problem))


def _traced_measure(measure: Measure, problem: Problem) -> Traced:
    vector = jax.ShapeDtypeStruct((MEASURED,), driver_dtype(problem))
    return trace(lambda x, p: jnp.asarray(measure(x, p), vector.dtype), vector, vector)


def _with_own_parameters(risk: Risk, functions: dict[str, Traced]) -> Risk:
    """Refuse a derivative to a number with which a measure compares the losses.

    If a steep ramp does the comparing, and that is not known under `jit`, it is infinite.
    """
    found = dict(risk.measures)
    for name in found.keys() & functions.keys():
        if not is_traced(measure := functions[name]):
            continue
        arrays, movable = split_off((measure, risk.mean, risk.value_at_risk), tracers(measure))
        drivers = jax.ShapeDtypeStruct((1,), found[name].dtype)
        surely, perhaps, are_rough = rough_arrays(_of_one_loss, movable, arrays, drivers)
        for array in refusing_derivatives([arrays[i] for i in surely], _OWN_JUMP):
            found[name] += jnp.sum(array - jax.lax.stop_gradient(array))
        for i, is_steep in zip(perhaps, are_rough, strict=True):
            zeros = jnp.where(is_steep, arrays[i] - jax.lax.stop_gradient(arrays[i]), 0)
            found[name] += jnp.sum(jnp.sqrt(zeros))
    return replace(risk, measures=found)


def _of_one_loss(given: tuple[Traced, Array, Array], z: Float[Array, "1"]) -> Float[Array, ""]:
    measure, mean, value_at_risk = given
    losses = jnp.repeat(value_at_risk + (value_at_risk - mean) * z / 2, MEASURED)
    return measure(losses, jnp.full_like(losses, 1 / MEASURED))


def _moved(risk: Risk, moves: Float[Array, "3"]) -> Risk:
    names = "expected_shortfall", "value_at_risk", "mean"
    figures = {name: getattr(risk, name) + move for name, move in zip(names, moves, strict=True)}
    return replace(
        risk, interval=risk.interval and tuple(x + moves[0] for x in risk.interval), **figures
    )


@eqx.filter_custom_jvp
def _zeros(
    arrays: list[Array],
    problem: Movable,
    key: PRNGKeyArray,
    value: Value,
    measures: list[Traced],
    *,
    levels: tuple[float, ...],
    samples: int,
) -> Float[Array, " figures"]:
    """Zeros, with the derivatives of the figures to the arrays."""
    return jnp.zeros(3 * len(levels) + len(measures), driver_dtype(problem.rest))


@_zeros.def_jvp
def _with_tangents(
    primals: PyTree, tangents: PyTree, *, levels: tuple[float, ...], samples: int
) -> tuple[Array, Array]:
    arrays, problem, key, value, measures = refusing_derivatives(primals, _FIRST_ONLY)
    moving = [i for i, x in enumerate(tangents[0]) if x is not None]
    rough = rough_arrays(Problem.loss, problem, arrays, drivers_of(problem(arrays)), moving)
    smooth = rough.pathwise(moving)
    require_few([arrays[i] for i in rough.surely])
    slopes = _slopes(arrays, problem, key, value, measures, smooth, rough, levels, samples)
    valid = require(jnp.isfinite(slopes), "The payoff's derivatives must be finite; some are not.")
    moves = ravel_pytree([tangents[0][i] for i in smooth + rough.surely])[0]
    return jnp.zeros(len(slopes), slopes.dtype), matmul(poison(valid, slopes), moves).astype(
        slopes.dtype
    )


@step
def _slopes(
    arrays: list[Array],
    movable: Movable,
    key: PRNGKeyArray,
    value: Value,
    measures: list[Traced],
    smooth: tuple[int, ...],
    rough: Rough,
    levels: Sequence[float],
    samples: int,
) -> Float[Array, "figures numbers"]:
    """The derivatives to the arrays in the `smooth` places, and then to those that move jumps."""
    problem, (searching, crossing, key) = movable(arrays), split(key, 3)
    tails = find_tails(searching, problem, value, levels)
    figures = Figures(tails, value, measures, problem.dimension, problem.keyed)
    found = jnp.zeros((3 * len(levels) + len(measures), 0), tails.tied.dtype)
    if smooth:
        point, loss = movable.part(arrays, smooth, Problem.loss)
        count = sum(x.size for x in point)
        size = power_of_two(min(samples // 4, _MOST_ROWS, max(_MOST_NUMBERS // count, 256)))
        keys = jax.random.split(key, -(-samples // size) * (_FOR_MEASURES if measures else 1))
        found = figures.means(keys, lambda x: jax.grad(loss)(point, x), size).mean(axis=0)

    def differences(chosen: tuple[int, ...]) -> Float[Array, "figures numbers"]:
        point, function = movable.part(arrays, chosen, Problem.loss)
        moved = Differences(function, point, drivers_of(problem))
        return moved.derivatives(crossing, figures, 2 * samples).value.astype(found.dtype)

    return completed(found, arrays, rough, differences).astype(tails.tied.dtype)
