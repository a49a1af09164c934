"""Means with standard errors, and the error measures by which estimators are compared."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._internal._arrays import as_float, matmul
from .._internal._checks import poison, require, require_count, require_finite


class Estimate(NamedTuple):
    """A Monte Carlo figure and its standard error."""

    value: PyTree
    standard_error: PyTree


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
    """The p-value of the hypothesis that every column has mean zero."""
    statistic, freedom = wald_statistic(terms)
    return jax.scipy.special.gammaincc(freedom.astype(terms.dtype) / 2, statistic / 2)


def wald_statistic(terms: Float[Array, "n tests"]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """A chi-squared statistic and its degrees of freedom. Rows of zeros change neither."""
    sizes = jnp.sqrt(jnp.sum(terms**2, axis=0, keepdims=True))
    terms = terms / jnp.where(sizes > 0, sizes, 1)
    values, vectors = jnp.linalg.eigh(matmul(terms.T, terms))
    kept = values > 1e-4  # tests that repeat others count once
    scores = matmul(jnp.sum(terms, axis=0), vectors) ** 2 / jnp.where(kept, values, jnp.inf)
    return jnp.sum(scores), jnp.maximum(jnp.sum(kept), 1)
