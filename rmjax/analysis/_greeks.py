"""Derivatives of the mean and of the risk measures.

Parameters that move a jump or a steep ramp get differences on shared paths, and the others pathwise
derivatives. Each figure is the mean of independent replicates, whose spread gives its error.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import as_float, on_host, take_rows
from .._internal._batching import batch_map, map_rows, spreading_jit
from .._internal._checks import all_finite, known, require, require_count, require_finite
from .._internal._jumps import Movable
from .._internal._keys import fold_in, split, standard_key
from .._internal._steepness import Rough, rough_arrays
from .._internal._steps import step
from .._internal._tracing import Traced, as_pytree, trace
from ..core._measures import Estimate, mean_and_error
from ..core._problem import (
    Problem,
    driver_dtype,
    inner_loss,
    like_inner,
    outer_size,
    outer_state,
    require_problem,
)
from ..core._risk import NON_FINITE_ADVICE, Risk
from ..estimators.methods._value import value_of
from ..estimators.transforms._gradient import drivers_of
from ..estimators.transforms._tails import Figures, find_tails
from ..sampling._differences import Differences, Mean, Target, completed, require_few
from ..sampling._drivers import Drivers, pseudo_random
from ..sampling._pool import Value

Parameters = dict[str, PyTree]

_REPLICATES = 32  # enough for a standard error that is itself good to an eighth
_TAIL_REPLICATES = 16  # fewer and larger, since each must have rows near the VaR
_AT_ATOM = 8  # times as many, since few of their rows then have the VaR itself
_SUM_TOLERANCE = 1e-3  # of the positions' sizes, which is far beyond float32's rounding
_STREAM = 2**20  # of the key, for the paths of the differences
_tail_means = spreading_jit(Figures.means)


class Greeks(NamedTuple):
    """A mean loss and its gradient, each with its standard error.

    The gradient has the structure of the state or the parameters that it was taken with respect to.
    """

    mean: Estimate
    gradient: Estimate


class Attribution(NamedTuple):
    """One figure per parameter or position, with its standard error, for each risk measure."""

    mean: Estimate
    value_at_risk: Estimate
    expected_shortfall: Estimate


def state_greeks(
    key: PRNGKeyArray,
    problem: Problem,
    state: PyTree,
    *,
    samples: int = 65_536,
    drivers: Drivers = pseudo_random,
) -> Greeks:
    """The conditional value in one state, and its gradient with respect to that state.

    The samples are rounded up to 32 independent replicates of an even size, so the standard
    errors are right for antithetic and Sobol drivers too. Jumps are treated as in
    `parameter_greeks`.
    """
    require_problem(problem)
    loss = Partial(inner_loss, problem)
    return _greeks(key, loss, state, problem, problem.inner_shape, samples, drivers)


def parameter_greeks(
    key: PRNGKeyArray,
    make_problem: Callable[..., Problem],
    parameters: Parameters,
    *,
    samples: int = 65_536,
    drivers: Drivers = pseudo_random,
) -> Greeks:
    """The mean loss of `make_problem(**parameters)`, and its gradient to those parameters.

    Most parameters get the mean of their pathwise derivatives, on paths as in `state_greeks`. Those
    that reach a comparison, a sign or a rounding of random numbers get differences on shared paths,
    which see the jump. So do those that move a tight spread or a steep sigmoid. Each of their
    numbers, of which there may be 256, takes from `samples` to 256 times as many paths, until its
    standard error is 0.4%. Those paths are Sobol points in place of pseudo-random ones.

    Args:
        make_problem: a function from the parameters, as keywords, to a `Problem`.
        parameters: a dictionary of their values.

    >>> import jax, rmjax
    >>> greeks = rmjax.parameter_greeks(
    ...     jax.random.key(0), rmjax.problems.call, {"spot": 100.0}, samples=16_384)
    >>> bool(0.62 < greeks.gradient.value["spot"] < 0.68)
    True
    """
    problem = _problem_at(make_problem, parameters)
    loss = Partial(_loss_from_parameters, as_pytree(make_problem))
    return _greeks(key, loss, parameters, problem, (problem.dimension,), samples, drivers)


def sensitivities(
    key: PRNGKeyArray,
    make_problem: Callable[..., Problem],
    parameters: Parameters,
    risk: Risk,
    *,
    samples: int = 65_536,
) -> Attribution:
    """The derivatives of the mean, VaR and ES of `make_problem(**parameters)` to the parameters.

    They are the means of the loss's derivative overall, given `L = VaR`, and given `L >= VaR`. The
    proxy only says which scenarios those are; the standard errors leave out its error in that.
    Jumps are treated as in `parameter_greeks`, and may move scenarios into the tail or out of it.

    Args:
        risk: the result of `rmjax.estimate` or a regression estimator, at the same parameters.
        samples: the number of calls of `inner` with a gradient, rounded up to 16 Sobol replicates.
    """
    problem, (tail_key, means_key) = _problem_at(make_problem, parameters), split(key)
    loss = Partial(_loss_from_parameters, as_pytree(make_problem))
    slopes = _Slopes.of(loss, parameters, drivers_of(problem))
    figures = _figures(tail_key, problem, value_of(risk, problem), risk.level)
    found = _attribute(means_key, figures, trace(slopes.on_path, slopes.drivers), samples)
    table = slopes.completed(key, found, figures, samples)
    return Attribution(*(slopes.shaped(take_rows(table, i)) for i in (2, 1, 0)))


def contributions(
    key: PRNGKeyArray,
    problem: Problem,
    positions: Callable[[PyTree, Float[Array, "*inner"]], PyTree],
    risk: Risk,
    *,
    samples: int = 65_536,
) -> Attribution:
    """Euler's allocation of the mean, VaR and ES to positions; each adds up to the total.

    Args:
        positions: like `problem.inner`, but it returns the positions' losses, as an array or a
            dictionary, which sum to the loss.

    If the VaR is an atom, its scenarios fill up the tail in proportion to their probabilities. The
    other arguments, and the errors, are as in `sensitivities`.
    """
    traced = require_problem(problem)
    parts = Partial(_positions, problem, like_inner(problem, positions))
    trial_drivers = jax.random.normal(key, (32, problem.dimension), driver_dtype(problem))
    gaps, sizes = batch_map(Partial(_gap_and_size, problem, parts), trial_drivers)
    require(
        ~(jnp.max(gaps) > _SUM_TOLERANCE * jnp.max(sizes)),
        "The positions do not sum to the problem's loss, so they would not share out its risk.",
    )
    tail_key, means_key = split(key)
    value: Value = value_of(risk, traced)
    if is_exact := not math.prod(problem.inner_shape):  # no proxy's error then splits an atom
        value = Partial(Problem.loss, traced)
    terms = trace(parts, drivers_of(problem))
    figures = _figures(tail_key, traced, value, risk.level, is_exact)
    table = _attribute(means_key, figures, terms, samples)
    _, unflatten = ravel_pytree(jax.tree.map(jnp.zeros_like, terms.result))
    return Attribution(*(Estimate(*map(unflatten, take_rows(table, i))) for i in (2, 1, 0)))


class _Slopes(eqx.Module):
    """A loss as a function of a point's arrays, some of which move its jumps."""

    arrays: list[Array]
    movable: Movable
    rough: Rough
    smooth: tuple[int, ...] = eqx.field(static=True)
    drivers: jax.ShapeDtypeStruct = eqx.field(static=True)

    @classmethod
    def of(cls, loss: Callable[..., Array], point: PyTree, drivers: Any) -> "_Slopes":
        arrays, structure = jax.tree.flatten(jax.tree.map(as_float, point))
        traced = trace(loss, jax.tree.unflatten(structure, arrays), drivers)
        places = (None,) * len(jax.tree.leaves(traced)) + tuple(range(len(arrays)))
        movable = Movable((traced, jax.tree.unflatten(structure, [0] * len(arrays))), places)
        rough = rough_arrays(_loss_at, movable, arrays, drivers)
        require_few([arrays[i] for i in rough.surely])
        return cls(arrays, movable, rough, rough.pathwise(range(len(arrays))), drivers)

    def with_loss(self, x: Float[Array, " drivers"]) -> Float[Array, " 1+numbers"]:
        """A path's loss, and its derivatives to the numbers that move no jump."""
        point, loss = self.movable.part(self.arrays, self.smooth, _loss_at)
        value, gradient = jax.value_and_grad(loss)(point, x)
        return jnp.hstack([value, *map(jnp.ravel, gradient)])

    def on_path(self, x: Float[Array, " drivers"]) -> Float[Array, " numbers"]:
        return self.with_loss(x)[1:]

    def completed(
        self, key: PRNGKeyArray, found: Estimate, target: Target, samples: int
    ) -> Estimate:
        """The derivatives `[figures, numbers]` to the smooth numbers, and then to the others."""

        def differences(chosen: tuple[int, ...]) -> Estimate:
            further = _differences(self, chosen, fold_in(key, _STREAM), target, samples)
            require(all_finite(further.value), f"The payoff must be finite. {NON_FINITE_ADVICE}")
            return further

        return completed(found, self.arrays, self.rough, differences)

    def shaped(self, found: Estimate) -> Estimate:
        """One figure's derivatives, in the point's structure."""
        order = self.smooth + self.rough.surely
        flat, unflatten = ravel_pytree([self.arrays[i] for i in order])

        def as_point(numbers: Array) -> PyTree:
            arrays = dict(zip(order, unflatten(numbers.astype(flat.dtype)), strict=True))
            return self.movable([arrays[i] for i in sorted(arrays)])[1]

        return Estimate(*map(as_point, found))


def _loss_at(pair: tuple[Traced, PyTree], x: Float[Array, " drivers"]) -> Float[Array, ""]:
    return pair[0](pair[1], x)


@step
def _differences(
    slopes: _Slopes, chosen: tuple[int, ...], key: PRNGKeyArray, target: Target, samples: int
) -> Estimate:
    point, loss = slopes.movable.part(slopes.arrays, chosen, _loss_at)
    return Differences(loss, point, slopes.drivers).derivatives(key, target, samples)


def _greeks(
    key: PRNGKeyArray,
    loss: Callable[..., Array],
    point: PyTree,
    problem: Problem,
    shape: tuple[int, ...],
    samples: int,
    drivers: Drivers,
) -> Greeks:
    """The mean of `loss(point, x)` over drivers of that shape, and its gradient to the point."""
    flat = jax.ShapeDtypeStruct((math.prod(shape),), driver_dtype(problem))
    size = 2 * math.ceil(require_count(samples, "samples") / (2 * _REPLICATES))
    key, slopes = standard_key(key), _Slopes.of(loss, point, flat)
    draw = trace(lambda key, i: drivers(key, i, shape, flat.dtype).ravel(), key, jnp.int32(0))
    replicate = Partial(_replicate, slopes, draw, size)
    rows = map_rows(replicate, jax.random.split(key, _REPLICATES), task="Greeks")
    require_finite(rows, "The payoff and its derivatives", NON_FINITE_ADVICE)
    found = mean_and_error(rows)
    target = Mean(None if drivers is pseudo_random else drivers, shape, aimed=not problem.keyed)
    table = slopes.completed(key, take_rows(found, np.s_[None, 1:]), target, samples)
    return Greeks(take_rows(found, 0), slopes.shaped(take_rows(table, 0)))


def _replicate(slopes: _Slopes, draw: Traced, size: int, key: PRNGKeyArray) -> Array:
    return jnp.mean(map_rows(lambda i: slopes.with_loss(draw(key, i)), jnp.arange(size)), axis=0)


def _problem_at(make_problem: Callable[..., Problem], parameters: Parameters) -> Problem:
    if not isinstance(parameters, Mapping):
        raise TypeError(
            'parameters must name the arguments of make_problem, as in {"strike": 100.0}; got'
            f" {type(parameters).__name__}."
        )
    return require_problem(make_problem(**parameters))


def _loss_from_parameters(
    make_problem: Callable[..., Problem], parameters: Parameters, x: Float[Array, " drivers"]
) -> Float[Array, ""]:
    return make_problem(**parameters).loss(x)


def _figures(
    key: PRNGKeyArray, problem: Problem, value: Value, level: float, is_exact: bool = False
) -> Figures:
    tails = find_tails(key, problem, value, [level], is_exact)
    return Figures(tails, value, [], problem.dimension, problem.keyed)


def _attribute(key: PRNGKeyArray, figures: Figures, terms: Traced, samples: int) -> Estimate:
    """The means of the flattened `terms` given `L >= VaR`, given `L = VaR`, and overall."""
    size = math.ceil(require_count(samples, "samples", minimum=1_024) / _TAIL_REPLICATES)
    count = _TAIL_REPLICATES * (_AT_ATOM if known(on_host(figures.tails.is_atom).any()) else 1)
    rows = _tail_means(figures, jax.random.split(key, count), terms, size)
    require_finite(rows, "The payoff and its derivatives", NON_FINITE_ADVICE)
    return mean_and_error(rows) if rows.size else Estimate(rows[0], rows[0])


def _positions(problem: Problem, positions: Callable[..., PyTree], x: Array) -> PyTree:
    z_outer, z_inner = jnp.split(x, [outer_size(problem)])
    return positions(outer_state(problem, z_outer), z_inner.reshape(problem.inner_shape))


def _gap_and_size(
    problem: Problem, parts: Callable[[Array], PyTree], x: Array
) -> tuple[Array, Array]:
    losses = ravel_pytree(parts(x))[0]
    return jnp.abs(jnp.sum(losses) - problem.loss(x)), jnp.sum(jnp.abs(losses))
