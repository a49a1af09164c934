"""Transformations `Problem -> Problem`, and the shifts that aim a tilt at the tail.

Each transformation leaves the distribution of `L` as it is.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._internal._arrays import as_float, matmul, power_of_two, replace, safe_sqrt
from .._internal._checks import (
    poison,
    require,
    require_count,
    require_finite,
    require_level,
    require_weights,
)
from ..core._laws import Mixture, Tilt
from ..core._numpy_models import Batched
from ..core._problem import (
    Problem,
    driver_dtype,
    outer_size,
    require_normal_drivers,
    require_problem,
)
from ._pool import AIMED, BATCH, as_value, first_law, search_tail, tails_of


def antithetic(problem: Problem) -> Problem:
    """Average the loss over the inner drivers `z` and `-z`.

    A pair is then one sample, so standard errors stay right, and it counts as two evaluations.
    Values at dates after the horizon are no longer the original problem's.

    >>> import rmjax
    >>> rmjax.antithetic(rmjax.problems.get("call-5")).cost
    2
    """
    require_normal_drivers(problem, "antithetic")
    return replace(problem, inner=_combined(_mirrored, problem), cost=2 * problem.cost)


def averaged(problem: Problem, count: int) -> Problem:
    """Average the loss over `count` independent inner draws, which lowers the labels' noise."""
    return replace(
        problem,
        inner=_combined(_averaged, problem),
        inner_shape=(require_count(count, "count"), *problem.inner_shape),
        cost=count * problem.cost,
    )


def tilt(
    problem: Problem,
    shift: Float[ArrayLike, "*components_outer"] | Mixture,
    *,
    shares: Float[ArrayLike, " components"] | None = None,
    defensive: float = 0.1,
    train: bool = True,
    measure: bool = True,
) -> Problem:
    """Have estimators draw the outer drivers from `N(shift, I)`, or from a mixture of such.

    Estimators carry the likelihood ratios into the risk measures. Training needs none, since a
    conditional expectation minimises the squared error under any density of the state. A stage's
    tilt replaces any that it had.

    Args:
        shift: an array shaped like the outer drivers, a stack of such arrays, or a `Mixture`.
        shares: the relative sizes of a mixture's components; equal by default.
        defensive: the share of draws left unshifted. No ratio exceeds `1 / defensive`.
        train: whether to tilt the samples that proxies are fitted to.
        measure: whether to tilt the scenarios that risk is measured on.
    """
    require_normal_drivers(problem, "tilt")
    if isinstance(shift, Mixture):
        shares = shift.shares if shares is None else shares
        shift = shift.shifts
    shifts, shape = as_float(shift), problem.outer_shape
    size = outer_size(problem)
    single = shifts.shape in (shape, (size,)) or shifts.size == size == 1
    if not (single or (shifts.size and shifts.shape[1:] in (shape, (size,)))):
        raise ValueError(
            f"shift must have the outer drivers' shape {shape}, or be a stack of such shifts;"
            f" got {shifts.shape}."
        )
    shifts = shifts.reshape(-1, size)
    mix = jnp.ones(len(shifts), shifts.dtype) if shares is None else as_float(shares)
    valid = require_finite(shifts, "shift") & require_weights(mix, len(shifts), "shares")
    valid &= require(
        (defensive >= 0) & (defensive < 1), f"defensive must lie in [0, 1); got {defensive}."
    )
    mix = jnp.append(mix / jnp.sum(mix) * (1 - defensive), defensive)
    shifts = poison(valid, jnp.pad(shifts, ((0, 1), (0, 0))))
    law = Tilt(shifts, jnp.ones_like(shifts), mix)
    stages = {stage: law for stage, wanted in (("train", train), ("measure", measure)) if wanted}
    return replace(problem, tilts=problem.tilts | stages)


def widened(problem: Problem, factor: float) -> Problem:
    """Draw the outer drivers of training samples with `factor` times their deviation.

    More rows then lie in extreme states, which controls a proxy's asymptotes at some cost inside.
    Labels and the measured distribution are unchanged. Section 2.1 of Appendix 4 of Huge and
    Savine, *Differential Machine Learning*.
    """
    require_normal_drivers(problem, "widened")
    scale = as_float(factor).reshape(1)
    valid = require((scale > 0) & jnp.isfinite(scale), f"factor must be positive; got {factor}.")
    zeros = jnp.zeros((1, outer_size(problem)))
    law = Tilt(zeros, zeros + poison(valid, scale)[:, None], jnp.ones(1))
    return replace(problem, tilts=problem.tilts | {"train": law})


def is_mirrored(problem: Problem) -> bool:
    """Whether the problem is a result of `antithetic`."""
    if isinstance(problem.inner, Batched):
        return getattr(problem.inner.on_rows, "args", (None, False))[1]
    return getattr(problem.inner, "func", None) is _mirrored


def _combined(combine: Callable[..., Array], problem: Problem) -> Callable[..., Array]:
    """The payoff that `_averaged` or `_mirrored` makes of the problem's."""
    if isinstance(problem.inner, Batched):
        return Batched(functools.partial(_on_rows, problem.inner, combine is _mirrored))
    return Partial(combine, problem.inner)


def _on_rows(inner: Batched, mirror: bool, states: PyTree, z: np.ndarray) -> np.ndarray:
    """`_averaged` or `_mirrored` of a NumPy payoff."""
    z = np.stack([z, -z], axis=1) if mirror else z
    rows, count = z.shape[:2]
    states = jax.tree.map(lambda x: np.repeat(x, count, axis=0), states)
    return inner.on_rows(states, z.reshape(rows * count, *z.shape[2:])).reshape(rows, -1).mean(1)


def _mirrored(inner: Callable[..., Array], state: PyTree, z: Float[Array, "*inner"]) -> Array:
    return _averaged(inner, state, jnp.stack([z, -z]))


def _averaged(
    inner: Callable[..., Array], state: PyTree, z: Float[Array, " count *inner"]
) -> Array:
    return jnp.mean(jax.vmap(lambda z: inner(state, z))(z), axis=0)


def monotone_shift(
    signs: Float[ArrayLike, " p"],
    level: float,
    *,
    loadings: Float[ArrayLike, "p outer"] | None = None,
) -> Float[Array, " outer"]:
    """A shift toward the tail, for a loss that is monotone in each of the factors `A @ z`.

    It is `q * A'v / |A'v|`, where `q` is the normal quantile at the level.

    Section 2.4 of Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural
    Networks*.

    Args:
        signs: the vector `v`, with 1 where the loss rises with a factor, -1 where it falls, and
            else 0.
        loadings: the matrix `A`. By default the factors are the drivers themselves.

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
    components: int = AIMED,
    scenarios: int = 2**14,
) -> Mixture:
    """Shifts that cover every region of the tail, found by cross-entropy. It needs no signs.

    Three rounds each draw from the last mixture, and fit a new one by EM to an even blend of the
    ideal densities for VaR and for ES. Components that are not needed come to lie on others.

    Args:
        value: a cheap estimate of `L` from the outer drivers, such as `risk.conditional_value`.
        components: the number of shifts.
        scenarios: the number of calls of `value` in each round, rounded down to a power of two.
            None of them calls `inner`.
    """
    require_normal_drivers(problem := require_problem(problem), "tail_mixture")
    require_level(level)
    require_count(components, "components")
    require_count(scenarios, "scenarios", minimum=16)
    dtype, size = driver_dtype(problem), power_of_two(scenarios)
    law, tails = first_law(outer_size(problem), dtype), tails_of(problem, [float(level)])
    sizes = size, min(size, BATCH), components
    found = search_tail(key, as_value(value, problem), law, tails, *sizes, scaled=False)[1]
    return Mixture(found.shifts, found.shares)
