"""Where to shift the outer drivers, so that scenarios land in the tail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._internal._arrays import as_float, matmul, safe_sqrt
from .._internal._batching import map_rows, spreading_jit
from .._internal._checks import require, require_count, require_finite, require_level
from .._internal._functions import as_pytree
from ..core._measures import tail_measures
from ..core._problem import Problem, driver_dtype, outer_size, require_problem
from ..core._tilt import Mixture, Tilt
from ._drivers import pseudo_random

COMPONENTS = 4
_ROUNDS = 3
_EM_STEPS = 15
_EXPLORING = 0.2


def monotone_shift(
    signs: Float[ArrayLike, " p"],
    level: float,
    *,
    loadings: Float[ArrayLike, "p outer"] | None = None,
) -> Float[Array, " outer"]:
    """`z_level * A'v / |A'v|`, for a loss that is monotone in each of the factors `A @ z`.

    Section 2.4 of Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural
    Networks*.

    Args:
        signs: `v`: 1 where the loss rises with the factor, -1 where it falls, and else 0.
        loadings: `A`; by default the factors are the drivers.

    >>> import rmjax
    >>> round(float(rmjax.monotone_shift([-1], 0.99)[0]), 3)
    -2.326
    """
    require_level(level)
    v = jnp.atleast_1d(as_float(signs))
    matrix = jnp.eye(len(v), dtype=v.dtype) if loadings is None else as_float(loadings)
    if v.ndim != 1 or matrix.ndim != 2 or len(matrix) != len(v):
        raise ValueError(
            f"Expected one sign per row of loadings; got {v.shape} and {matrix.shape}."
        )
    require((v == 0) | (jnp.abs(v) == 1), "Each of the signs must be 1, -1 or 0.")
    require_finite(matrix, "loadings")
    direction = matmul(v, matrix)
    length = safe_sqrt(jnp.sum(direction**2))
    return direction / jnp.where(length > 0, length, 1) * ndtri(jnp.asarray(level, v.dtype))


def tail_mixture(
    key: PRNGKeyArray,
    problem: Problem,
    value: Callable[[Float[Array, "*outer"]], Float[Array, ""]],
    *,
    level: float = 0.99,
    components: int = COMPONENTS,
    scenarios: int = 2**14,
) -> Mixture:
    """Shifts that cover every region of the tail, found by cross-entropy. It needs no signs.

    Three rounds each draw from the last mixture, and fit a new one by EM to an even blend of the
    ideal densities for VaR and for ES. Components that are not needed come to lie on others.

    Args:
        value: a cheap estimate of `L` from the outer drivers, such as `risk.conditional_value`.
        scenarios: calls of `value` per round. None of them calls `inner`.
    """
    problem = require_problem(problem)
    require_level(level)
    require_count(components, "components")
    require_count(scenarios, "scenarios", minimum=16)
    mixture = _search(key, problem, as_pytree(value), float(level), components, scenarios)
    require_finite(mixture.shifts, "The shifts", "The pilot's values are not all finite.")
    return mixture


@spreading_jit
def _search(
    key: PRNGKeyArray,
    problem: Problem,
    value: Callable[[Array], Array],
    level: float,
    components: int,
    scenarios: int,
) -> Mixture:
    size, dtype = outer_size(problem), driver_dtype(problem)

    def improve(mixture: Mixture, turn: tuple[PRNGKeyArray, Array]) -> tuple[Mixture, None]:
        draw_key, start_key = jax.random.split(turn[0])
        # Some draws keep exploring, a little wider than the true law.
        tilt = Tilt(
            jnp.pad(mixture.shifts, ((0, 1), (0, 0))),
            jnp.append(jnp.ones_like(mixture.shares), 1 + 0.5 / size**0.5),
            jnp.append(mixture.shares * (1 - turn[1]), turn[1]),
        )

        def scenario(index: Array) -> tuple[Array, Array, Array]:
            normals = pseudo_random(draw_key, index, (1 + size,), dtype)
            z, ratio = tilt(normals[0], normals[1:])
            return z, ratio, jnp.reshape(value(z.reshape(problem.outer_shape)), ()).astype(dtype)

        z, ratios, losses = map_rows(scenario, jnp.arange(scenarios))
        var, _ = tail_measures(losses, level, weights=ratios)
        beyond, excess = ratios * (losses >= var), ratios * jnp.maximum(losses - var, 0)
        target = beyond / jnp.sum(beyond) + excess / jnp.maximum(jnp.sum(excess), 1e-30)
        return _fit_mixture(start_key, z, target / jnp.sum(target), components), None

    start = Mixture(
        jnp.zeros((components, size), dtype), jnp.full(components, 1 / components, dtype)
    )
    exploring = jnp.array([1] + [_EXPLORING] * (_ROUNDS - 1), dtype)
    return jax.lax.scan(improve, start, (jax.random.split(key, _ROUNDS), exploring))[0]


def _fit_mixture(
    key: PRNGKeyArray, z: Float[Array, "n outer"], p: Float[Array, " n"], components: int
) -> Mixture:
    """Weighted EM for normals of unit covariance, from starts that are drawn far apart."""

    def seed(distances: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        centre = z[jax.random.choice(key, len(z), p=p * distances**2 + 1e-30)]
        return jnp.minimum(distances, jnp.sum((z - centre[None]) ** 2, axis=1)), centre

    def step(_: int, mixture: Mixture) -> Mixture:
        bias = jnp.log(mixture.shares) - jnp.sum(mixture.shifts**2, axis=1) / 2
        owned = p[:, None] * jax.nn.softmax(matmul(z, mixture.shifts.T) + bias[None], axis=1)
        shares = jnp.sum(owned, axis=0) + 1e-12
        return Mixture(matmul(owned.T, z) / shares[:, None], shares)

    _, centres = jax.lax.scan(seed, jnp.full_like(p, 1e6), jax.random.split(key, components))
    return jax.lax.fori_loop(
        0, _EM_STEPS, step, Mixture(centres, jnp.full_like(centres[:, 0], 1 / components))
    )
