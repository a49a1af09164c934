"""The figures of a finite sample: its risk measures, its mean with a standard error, and tests."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._internal._arrays import Real, as_float, matmul
from .._internal._checks import (
    Valid,
    is_traced,
    poison,
    require,
    require_count,
    require_finite,
    require_level,
    require_weights,
)
from ._tail import EPSILON, TailMeasures, checked_level, var_and_es

FIGURES = "mean", "value_at_risk", "expected_shortfall", "capital"
# A combination of standardised tests with less variance than this only repeats other tests.
_LEAST_EIGENVALUE = 1e-4

_equally_weighted = jax.jit(var_and_es, static_argnames=("tail", "rounding"))
_weighted = jax.jit(var_and_es)


class Measure(Protocol):
    """Any JAX function of the scenarios' losses and their weights, which sum to 1, to a scalar."""

    def __call__(
        self, losses: Float[Array, " n"], weights: Float[Array, " n"], /
    ) -> Float[Array, ""]: ...


class Estimate(NamedTuple):
    """A Monte Carlo figure and its standard error."""

    value: PyTree
    standard_error: PyTree


class Distribution(NamedTuple):
    """Checked losses and their probabilities, which are None if they are all equal.

    `valid` is the outcome of the checks, for `poison`.
    """

    losses: Float[Array, " n"]
    masses: Float[Array, " n"] | None
    valid: Valid


def distribution(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> Distribution:
    """The input of any risk measure, in at least 32 bits, since 16 cannot count the rows."""
    losses = as_float(losses)
    if losses.ndim != 1 or losses.size == 0:
        raise ValueError(
            f"losses must be a vector with at least one entry; got shape {losses.shape}."
            " For several vectors, use jax.vmap."
        )
    if weights is not None and likelihood_ratios is not None:
        raise ValueError("Give weights or likelihood_ratios, not both.")
    valid = require_finite(losses, "losses")
    losses = losses.astype(jnp.promote_types(losses.dtype, jnp.float32))
    if weights is not None:
        weights = as_float(weights).astype(losses.dtype)
        valid &= require_weights(weights, len(losses), "weights")
        weights = weights / jnp.max(weights)  # so that their sum cannot overflow
        return Distribution(losses, weights / jnp.sum(weights), valid)
    if likelihood_ratios is not None:
        ratios = as_float(likelihood_ratios).astype(losses.dtype)
        valid &= require_weights(ratios, len(losses), "likelihood_ratios")
        return Distribution(losses, ratios / len(losses), valid)
    return Distribution(losses, None, valid)


def tail_measures(
    losses: Float[ArrayLike, " n"],
    level: Float[ArrayLike, ""],
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> TailMeasures[Array]:
    """The VaR and the ES from one pass. The arguments are those of `value_at_risk`."""
    given = as_float(losses)
    losses, masses, valid = distribution(given, weights, likelihood_ratios)
    tail: Real
    if isinstance(level, jax.Array) and is_traced(level):
        valid &= require_level(level)
        tail, rounding = 1 - level, float(jnp.finfo(level.dtype).eps) / 2
        masses = jnp.full_like(losses, 1 / len(losses)) if masses is None else masses
    else:
        tail, rounding = 1 - checked_level(level), EPSILON
    if masses is not None and likelihood_ratios is not None:
        valid &= require(
            jnp.sum(masses) > tail,
            "The likelihood_ratios average less than 1 - level, so the sample does not reach down"
            " to the quantile. Use a smaller shift, or keep some unshifted scenarios.",
        )
    found = (_equally_weighted if masses is None else _weighted)(losses, tail, masses, rounding)
    return TailMeasures(*(poison(valid, figure).astype(given.dtype) for figure in found))


def value_at_risk(
    losses: Float[ArrayLike, " n"],
    level: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The value at risk of given losses: their left quantile, `min {x : P(L > x) <= 1 - level}`.

    Args:
        losses: one loss for each scenario; larger is worse.
        level: the probability below the tail, strictly between 0 and 1.
        weights: the scenarios' relative probabilities, which are normalised.
        likelihood_ratios: importance-sampling ratios. They are divided by `n` and not
            normalised, which would throw away the gain of sampling in the tail.

    Raises:
        ValueError: for meaningless input. Under `jit` or `vmap`, bad values give NaN instead.

    >>> import rmjax
    >>> float(rmjax.value_at_risk([1, 2, 3, 4], 0.6))
    3.0
    """
    return tail_measures(losses, level, weights, likelihood_ratios).value_at_risk


def expected_shortfall(
    losses: Float[ArrayLike, " n"],
    level: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The expected shortfall of given losses: their mean over the worst `1 - level` of scenarios.

    It is `VaR + E[(L - VaR)+] / (1 - level)`, which is exact for ties and fractional tails.

    The arguments are those of `value_at_risk`.

    >>> import rmjax
    >>> float(rmjax.expected_shortfall([0, 1, 1, 5], 0.5))
    3.0
    """
    return tail_measures(losses, level, weights, likelihood_ratios).expected_shortfall


def loss_probability(
    losses: Float[ArrayLike, " n"],
    threshold: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The probability of a loss beyond a threshold, `P(L > threshold)`.

    The other arguments are those of `value_at_risk`. A `Risk` has `losses` and `likelihood_ratios`.

    >>> import rmjax
    >>> float(rmjax.loss_probability([1, 2, 3, 4], 3))
    0.25
    """
    given, threshold = as_float(losses), as_float(threshold)
    losses, masses, valid = distribution(given, weights, likelihood_ratios)
    if threshold.ndim != 0:
        raise ValueError(f"threshold must be one number; got shape {threshold.shape}.")
    valid &= require(~jnp.isnan(threshold), "threshold must be a number; got NaN.")
    beyond = (losses > threshold).astype(losses.dtype)
    probability = jnp.mean(beyond) if masses is None else jnp.sum(masses * beyond)
    return poison(valid, jnp.minimum(probability, 1)).astype(given.dtype)


def require_measures(measures: Mapping[str, Measure] | None) -> dict[str, Measure]:
    """Trace each of a user's measures, so that a fault shows before anything is spent."""
    if measures is None:
        return {}
    if not isinstance(measures, Mapping) or not all(
        isinstance(name, str) and callable(f) for name, f in measures.items()
    ):
        raise TypeError(
            "measures must be a dictionary from names to functions f(losses, weights), as in"
            f' {{"expectile": rmjax.measures.expectile}}; got {measures!r}.'
        )
    vector = jax.ShapeDtypeStruct((1_024,), jnp.result_type(float))
    for name, measure in measures.items():
        require(name not in FIGURES, f"{name!r} names a figure of every Risk; choose another name.")
        try:
            program = jax.make_jaxpr(lambda x, p, f=measure: jnp.asarray(f(x, p)))(vector, vector)
        except Exception as error:
            raise TypeError(
                f"The measure {name!r} must be a JAX function f(losses, weights), but tracing it"
                f" failed: {str(error).splitlines()[0]}"
            ) from error
        shape, weights = program.out_avals[0].shape, program.jaxpr.invars[1]
        require(not shape, f"The measure {name!r} must give one number; got {shape}.")
        require(
            any(x is weights for eqn in program.eqns for x in eqn.invars),
            f"The measure {name!r} must use its weights, since most scenarios are drawn in the"
            " tail. For example, write a mean as jnp.sum(weights * losses).",
        )
    return dict(measures)


def mean_and_error(values: Float[ArrayLike, " n *shape"], *, group: int = 1) -> Estimate:
    """The mean over the leading axis, and its standard error.

    Args:
        group: how many consecutive rows depend on each other; 2 for antithetic drivers.

    >>> import rmjax
    >>> float(rmjax.mean_and_error([1, -1, 2, -2], group=2).standard_error)
    0.0
    """
    rows = as_float(values)
    count = len(rows) if rows.ndim else 0
    if count % require_count(group, "group") or count < 2 * group:
        raise ValueError(
            f"A standard error needs two or more whole groups of {group}; got {count} values."
        )
    require_finite(rows, "values")
    means = jnp.mean((rows - rows[:1]).reshape(-1, group, *rows.shape[1:]), axis=1)
    error = jnp.std(means, axis=0, ddof=1) / len(means) ** 0.5
    return Estimate(rows[0] + jnp.mean(means, axis=0), error)


def mape(estimates: Float[ArrayLike, " repetitions"], reference: Float[ArrayLike, ""]) -> Estimate:
    """The mean absolute percentage error, `100 * mean |estimate - reference| / |reference|`.

    Appendix A.1 of Fernandez-Arjona and Filipović, *A machine learning approach to portfolio
    pricing and risk management for high-dimensional problems*.

    >>> import rmjax
    >>> round(float(rmjax.mape([99, 103], 100).value), 4)
    2.0
    """
    values, truth = as_float(estimates), as_float(reference)
    if values.ndim != 1 or truth.ndim != 0:
        raise ValueError(
            f"Expected one estimate per repetition and one reference; got the shapes"
            f" {values.shape} and {truth.shape}."
        )
    return relative_l1(values[:, None], truth[None])


def relative_l1(
    values: Float[ArrayLike, "repetitions scenarios"], reference: Float[ArrayLike, " scenarios"]
) -> Estimate:
    """The relative L1 error of conditional values, averaged over repetitions.

    It is `100 * E|value - reference| / E|reference|`, as in Appendix A.2 of Fernandez-Arjona and
    Filipović, *A machine learning approach to portfolio pricing and risk management for
    high-dimensional problems*.
    """
    values, truth = as_float(values), as_float(reference)
    if values.ndim != 2 or values.shape[1:] != truth.shape:
        raise ValueError(
            f"Expected values of shape (repetitions, scenarios) and a reference of shape"
            f" (scenarios,); got {values.shape} and {truth.shape}."
        )
    scale = jnp.mean(jnp.abs(truth))
    valid = require(scale > 0, "A relative error needs a reference that is finite and not zero.")
    errors = 100 * jnp.mean(jnp.abs(values - truth[None]), axis=1) / scale
    return mean_and_error(poison(valid, errors))


def wald(terms: Float[Array, "n tests"]) -> Float[Array, ""]:
    """The p-value of Wald's test of the hypothesis that every column has mean zero."""
    statistic, freedom = wald_statistic(terms)
    return jax.scipy.special.gammaincc(freedom.astype(terms.dtype) / 2, statistic / 2)


def wald_statistic(terms: Float[Array, "n tests"]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Wald's chi-squared statistic and its degrees of freedom. Rows of zeros change neither."""
    sizes = jnp.sqrt(jnp.sum(terms**2, axis=0, keepdims=True))
    terms = terms / jnp.where(sizes > 0, sizes, 1)
    values, vectors = jnp.linalg.eigh(matmul(terms.T, terms))
    kept = values > _LEAST_EIGENVALUE
    scores = matmul(jnp.sum(terms, axis=0), vectors) ** 2 / jnp.where(kept, values, jnp.inf)
    return jnp.sum(scores), jnp.maximum(jnp.sum(kept), 1)
