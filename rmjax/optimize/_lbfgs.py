"""Riemannian L-BFGS.

Optax's and Optimistix's L-BFGS move in flat space only. This one takes a retraction, so that the
same solver fits networks and orthonormal frames. Its weak Wolfe search also suits the kinks of a
ReLU loss (Lewis and Overton, *Nonsmooth optimization via quasi-Newton methods*).
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._internal._arrays import matmul
from .._internal._batching import localised
from .._internal._progress import in_stages
from .._internal._steps import Work, outermost, step

_MEMORY = 20  # earlier steps, from which the Hessian is estimated
_WINDOW = 10  # iterations over which progress is judged
_TRIALS = 20  # the most step sizes that one line search tries
_DECREASE, _CURVATURE = 1e-4, 0.9  # the usual constants of Wolfe's two conditions
_LEAST_COSINE = 1e-6  # between a step and the gradient's change, for the pair to be remembered


class Manifold(NamedTuple):
    """`project(point, vector)` is tangent at the point; `retract(point, move)` moves along one."""

    project: Callable[[Array, Array], Array]
    retract: Callable[[Array, Array], Array]


def orthonormalise(matrix: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """The Q factor, with signs that leave an orthonormal matrix as it is."""
    q, r = jnp.linalg.qr(matrix)
    return jnp.where(jnp.diag(r)[None] < 0, -q, q)


def _stiefel_tangent(frame: Float[Array, "n p"], v: Float[Array, "n p"]) -> Float[Array, "n p"]:
    overlap = matmul(frame.T, v)
    return v - matmul(frame, overlap + overlap.T) / 2


EUCLIDEAN = Manifold(lambda point, vector: vector, jnp.add)
STIEFEL = Manifold(_stiefel_tangent, lambda frame, move: orthonormalise(frame + move))


class Iterate(NamedTuple):
    """What an objective finds at a point.

    Attributes:
        preconditioner: a guess at the inverse Hessian, which multiplies vectors from the right.
        extra: whatever else the caller wants from the last point.
    """

    point: Array
    loss: Float[Array, ""]
    gradient: Array
    preconditioner: Float[Array, "p p"] | None = None
    extra: PyTree = None


class Minimisation(NamedTuple):
    """The solver's state. Each history has the newest entry first, and zeros in unused rows."""

    best: Iterate
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    moves: Float[Array, "memory ..."]
    gradient_changes: Float[Array, "memory ..."]
    losses: Float[Array, " window"]


ObjectiveFunction = Callable[[Array, PyTree], Iterate]


def minimise(
    objective: ObjectiveFunction,
    start: Array,
    data: PyTree,
    iterations: int,
    tolerance: float,
    manifold: Manifold = EUCLIDEAN,
    work: Work = "usual",
) -> Minimisation:
    """Minimise the loss of `objective(point, data)`, which is of order one and not negative.

    It has converged when ten iterations gain less than `tolerance` times the loss, or when no
    step down the gradient lowers the loss at the working precision. `work` is as in `step`.
    """

    def advance(state: Minimisation, limit: int) -> Minimisation:
        stop = np.asarray(limit, np.int32), np.asarray(tolerance, start.dtype)
        # A state that was left on several devices would have the next stage compiled anew.
        return localised(_iterate_as(work)(objective, state, data, *stop, manifold))

    state = _begin(objective, start, data)
    return in_stages("Fitting", advance, state, iterations, stride=_WINDOW, report=outermost())


@eqx.filter_jit
def _evaluate(objective: ObjectiveFunction, point: Array, data: PyTree) -> Iterate:
    """Under its own `jit`, the objective is traced once for both its shapes and its work."""
    return objective(point, data)


@partial(step, work="brief")
def _begin(objective: ObjectiveFunction, start: Array, data: PyTree) -> Minimisation:
    # An infinite loss and no gradient make the first iteration a plain evaluation, so that the
    # objective is compiled in one place only.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _evaluate(objective, start, data)))
    losses = jnp.full(_WINDOW, jnp.inf, start.dtype)
    empty = jnp.zeros((_MEMORY, *start.shape), start.dtype)
    first = blank._replace(point=start, loss=losses[0])
    return Minimisation(first, jnp.int32(-1), jnp.bool(False), empty, empty, losses)


def _iterate(
    objective: ObjectiveFunction,
    state: Minimisation,
    data: PyTree,
    limit: Int[np.ndarray, ""],
    tolerance: Float[np.ndarray, ""],
    manifold: Manifold,
) -> Minimisation:
    def advance(state: Minimisation) -> Minimisation:
        old = state.best
        direction = manifold.project(old.point, _quasi_newton_step(state))

        def along(size: Array) -> Iterate:
            new = _evaluate(objective, manifold.retract(old.point, size * direction), data)
            return new._replace(gradient=manifold.project(new.point, new.gradient))

        search = _line_search(along, old, direction)
        new, transport = search.best, partial(manifold.project, search.best.point)
        move, change = transport(search.low * direction), new.gradient - transport(old.gradient)
        lengths = jnp.sqrt(_dot(move, move) * _dot(change, change))
        curved, improved = _dot(move, change) > _LEAST_COSINE * lengths, new.loss < old.loss

        def remember(history: Array, newest: Array) -> Array:
            kept = jnp.where(curved, _pushed(history, newest), history)
            return jnp.where(improved, jax.vmap(transport)(kept), 0)  # else start afresh

        stuck = ~improved & ~jnp.any(state.moves != 0)
        negligible = jnp.finfo(new.loss.dtype).eps ** 1.5
        slow = state.losses[-1] - new.loss <= tolerance * new.loss + negligible
        return Minimisation(
            new,
            state.iterations + 1,
            (stuck | slow) & jnp.isfinite(new.loss),
            remember(state.moves, move),
            remember(state.gradient_changes, change),
            _pushed(state.losses, new.loss),
        )

    def unfinished(state: Minimisation) -> Array:
        alive = jnp.isfinite(state.best.loss) | (state.iterations < 0)
        return alive & ~state.converged & (state.iterations < limit)

    return jax.lax.while_loop(unfinished, advance, state)


_iterate_as = cache(partial(step, _iterate))


def _quasi_newton_step(state: Minimisation) -> Array:
    """The two-loop recursion: Nocedal and Wright, *Numerical Optimization*, algorithm 7.4."""
    best, moves, changes = state.best, state.moves, state.gradient_changes
    tiny = jnp.finfo(moves.dtype).tiny ** 0.5
    curvatures = jax.vmap(_dot)(moves, changes)
    rhos = jnp.where(curvatures > tiny, 1 / jnp.maximum(curvatures, tiny), 0)

    def backward(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        move, change, rho = pair
        alpha = rho * _dot(move, q)
        return q - alpha * change, alpha

    def forward(r: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        move, change, rho, alpha = pair
        return r + (alpha - rho * _dot(change, r)) * move, None

    def scaled(vector: Array) -> Array:
        return vector if best.preconditioner is None else matmul(vector, best.preconditioner)

    q, alphas = jax.lax.scan(backward, best.gradient, (moves, changes, rhos))
    gamma = jnp.where(
        rhos[0] > 0,
        curvatures[0] / jnp.maximum(_dot(changes[0], scaled(changes[0])), tiny),
        1 / jnp.maximum(jnp.linalg.norm(scaled(best.gradient)), 1),
    )
    pairs = moves, changes, rhos, alphas
    return -jax.lax.scan(forward, gamma * scaled(q), pairs, reverse=True)[0]


class _LineSearch(NamedTuple):
    """The step size `low` gives `best`, `high` is too long, and `size` is the next to be tried."""

    best: Iterate
    low: Float[Array, ""]
    high: Float[Array, ""]
    size: Float[Array, ""]
    trials: Int[Array, ""] | int
    done: Bool[Array, ""] | bool


def _line_search(along: Callable[[Array], Iterate], old: Iterate, direction: Array) -> _LineSearch:
    """Bracket a step size that meets the weak Wolfe conditions."""
    slope = jnp.minimum(_dot(old.gradient, direction), 0)
    resolution = jnp.finfo(slope.dtype).eps * old.loss

    def trial(search: _LineSearch) -> _LineSearch:
        size, new = search.size, along(search.size)
        lower = (new.loss < old.loss + _DECREASE * size * slope) & jnp.isfinite(new.gradient).all()
        flatter = _dot(new.gradient, direction) >= _CURVATURE * slope
        best = jax.tree.map(partial(jnp.where, lower), new, search.best)
        low, high = jnp.where(lower, size, search.low), jnp.where(lower, search.high, size)
        inside = jnp.where(low > 0, (low + high) / 2, high / 4)
        following = jnp.where(jnp.isinf(high), 4 * size, inside)
        done = jnp.where(lower, flatter, ~(-size * slope > resolution))
        return _LineSearch(best, low, high, following, search.trials + 1, done)

    zero = jnp.zeros_like(slope)
    start = _LineSearch(old, low=zero, high=zero + jnp.inf, size=zero + 1, trials=0, done=False)
    return jax.lax.while_loop(lambda search: ~search.done & (search.trials < _TRIALS), trial, start)


def _pushed(history: Array, newest: Array) -> Array:
    return jnp.concatenate([newest[None], history[:-1]])


def _dot(a: Array, b: Array) -> Float[Array, ""]:
    return jnp.sum(a * b)
