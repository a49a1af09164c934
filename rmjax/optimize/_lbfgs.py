"""Riemannian L-BFGS.

Optax's and Optimistix's L-BFGS move in flat space only. This one takes a retraction, so that the
same solver fits networks and orthonormal frames. Its weak Wolfe search also suits the kinks of a
ReLU loss (Lewis and Overton, *Nonsmooth optimization via quasi-Newton methods*).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._internal._batching import localised
from .._internal._checks import is_traced
from .._internal._progress import in_stages
from .._internal._steps import step
from ._manifolds import EUCLIDEAN, Manifold

Objective = Callable[[Array, Any], tuple[Any, ...]]
Scaling = Callable[[Array], Array]

_MEMORY = 20
_WINDOW = 10  # iterations over which progress is judged
_TRIALS = 20
_UNSCALED = Partial(lambda vector: vector)


class Solution(NamedTuple):
    point: Array
    loss: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    scaling: Any  # the objective's third result at the point


class _State(NamedTuple):
    point: Array
    loss: Float[Array, ""]
    gradient: Array
    scaling: Scaling
    steps: Float[Array, "memory ..."]  # the newest first; unused rows are zero
    changes: Float[Array, "memory ..."]
    losses: Float[Array, " window"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def minimise(
    objective: Objective,
    start: Array,
    data: PyTree,
    *,
    iterations: int,
    tolerance: float,
    manifold: Manifold = EUCLIDEAN,
    scaling: Scaling = _UNSCALED,
    quick: bool = False,
) -> Solution:
    """Minimise `objective(point, data) -> (loss, gradient)`, a loss of order one that is >= 0.

    It has converged when ten iterations gain less than `tolerance` times the loss, or when no
    step down the gradient lowers the loss at the working precision.

    The objective may give a third result: a PyTree that multiplies a vector by a guess at the
    inverse Hessian there. `scaling` must then be any PyTree of that form.

    `quick` compiles sooner, and suits an objective that spends its time in matrix products.
    """

    def advance(state: _State, limit: int) -> _State:
        settings: Any = np.int32(limit), np.asarray(tolerance, start.dtype), manifold
        # A state that was left on several devices would have the next stage compiled anew.
        return localised((_quick if quick else _optimised)(objective, state, data, *settings))

    known, state = not is_traced((start, data)), _begin(start, scaling)
    state = in_stages("Fitting", advance, state, iterations, stride=_WINDOW, report=known)
    return Solution(state.point, state.loss, state.iterations, state.converged, state.scaling)


@step
def _begin(start: Array, scaling: Scaling) -> _State:
    # An infinite loss and no gradient make the first iteration a plain evaluation, so that the
    # objective is compiled in one place only.
    empty, worst = (
        jnp.zeros((_MEMORY, *start.shape), start.dtype),
        jnp.asarray(jnp.inf, start.dtype),
    )
    losses = jnp.full(_WINDOW, worst)
    here = start, worst, empty[0], scaling
    return _State(*here, empty, empty, losses, jnp.int32(-1), jnp.bool(False))


def _run(
    objective: Objective,
    state: _State,
    data: PyTree,
    limit: Int[Array, ""],
    tolerance: Float[Array, ""],
    manifold: Manifold,
) -> _State:
    def iterate(state: _State) -> _State:
        direction = manifold.project(
            state.point, quasi_newton(state.gradient, state.steps, state.changes, state.scaling)
        )
        size, point, loss, gradient, scaling = _search(objective, state, direction, data, manifold)

        def carry(vectors: Array) -> Array:
            return jax.vmap(manifold.project, (None, 0))(point, vectors)

        step = manifold.project(point, size * direction)
        change = gradient - manifold.project(point, state.gradient)
        curved = _dot(step, change) > 1e-6 * jnp.sqrt(_dot(step, step) * _dot(change, change))
        moved = loss < state.loss

        def remember(old: Array, new: Array) -> Array:
            kept = jnp.where(curved, jnp.concatenate([new[None], old[:-1]]), old)
            return jnp.where(moved, carry(kept), 0)  # after a failed search, start afresh

        stuck = ~moved & ~jnp.any(state.steps != 0)
        floor = jnp.finfo(loss.dtype).eps ** 1.5
        slow = state.losses[-1] - loss <= tolerance * loss + floor
        return _State(
            point,
            loss,
            gradient,
            scaling,
            remember(state.steps, step),
            remember(state.changes, change),
            jnp.concatenate([loss[None], state.losses[:-1]]),
            state.iterations + 1,
            (stuck | slow) & jnp.isfinite(loss),
        )

    def unfinished(state: _State) -> Array:
        alive = jnp.isfinite(state.loss) | (state.iterations < 0)
        return alive & ~state.converged & (state.iterations < limit)

    return jax.lax.while_loop(unfinished, iterate, state)


_optimised, _quick = eqx.filter_jit(_run), step(_run)


def quasi_newton(
    gradient: Array,
    steps: Float[Array, "memory ..."],
    changes: Float[Array, "memory ..."],
    scaling: Scaling = _UNSCALED,
) -> Array:
    """The next step by the two-loop recursion, from earlier ones and the gradient's changes."""
    tiny = jnp.finfo(gradient.dtype).tiny ** 0.5
    curvatures = jax.vmap(_dot)(steps, changes)
    inverses = jnp.where(curvatures > tiny, 1 / jnp.maximum(curvatures, tiny), 0)
    pairs = steps, changes, inverses

    def backward(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, inverse = pair
        alpha = inverse * _dot(step, q)
        return q - alpha * change, alpha

    def forward(q: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, inverse, alpha = pair
        return q + (alpha - inverse * _dot(change, q)) * step, None

    q, alphas = jax.lax.scan(backward, gradient, pairs)
    q, change, gradient = map(scaling, (q, changes[0], gradient))
    scale = jnp.where(
        inverses[0] > 0,
        curvatures[0] / jnp.maximum(_dot(changes[0], change), tiny),
        1 / jnp.maximum(jnp.sqrt(_dot(gradient, gradient)), 1),
    )
    return -jax.lax.scan(forward, scale * q, (*pairs, alphas), reverse=True)[0]


def _search(
    objective: Objective, state: _State, direction: Array, data: PyTree, manifold: Manifold
) -> tuple[Any, ...]:
    """A step size that meets the weak Wolfe conditions, its point, and the objective there."""
    slope = jnp.minimum(_dot(state.gradient, direction), 0)
    resolution = jnp.finfo(slope.dtype).eps * state.loss

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        size, low, high, best, count, _ = carry
        point = manifold.retract(state.point, size * direction)
        loss, gradient, *scaling = objective(point, data)
        gradient = manifold.project(point, gradient)
        lower = (loss < state.loss + 1e-4 * size * slope) & jnp.all(jnp.isfinite(gradient))
        flat = _dot(gradient, direction) >= 0.9 * slope
        found = size, point, loss, gradient, scaling[0] if scaling else _UNSCALED
        best = jax.tree.map(lambda new, old: jnp.where(lower, new, old), found, best)
        low, high = jnp.where(lower, size, low), jnp.where(lower, high, size)
        shrunk = jnp.where(low > 0, (low + high) / 2, high / 4)
        done = jnp.where(lower, flat, ~(-size * slope > resolution))
        return jnp.where(jnp.isinf(high), 4 * size, shrunk), low, high, best, count + 1, done

    zero = jnp.zeros_like(slope)
    here = zero, state.point, state.loss, state.gradient, state.scaling
    start = zero + 1, zero, zero + jnp.inf, here, 0, jnp.bool(False)
    return jax.lax.while_loop(lambda c: ~c[5] & (c[4] < _TRIALS), trial, start)[3]


def _dot(a: Array, b: Array) -> Float[Array, ""]:
    return jnp.sum(a * b)
