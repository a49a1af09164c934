"""Asymptotic control by edge examples."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._internal._arrays import as_float, matmul, replace
from ..._internal._checks import require, require_count, require_finite
from ..._internal._tracing import as_pytree, trace
from ...core._problem import Problem, inner_loss, outer_state, require_problem
from ...core._proxy import Fit, Proxy, require_fit
from ...core._sample import Sample, probabilities
from .._standard import reciprocal, refuse_state, standardise, wrap
from ._factors import principal_components

Label = Callable[[Float[Array, " inputs"]], Float[Array, ""]]


def edge_control(fit: Fit, label: Label, *, count: int = 16, weight: float = 10.0) -> Fit:
    """Give the `count` most extreme rows noise-free labels and derivatives, and more weight.

    A network with linear asymptotes then extrapolates with the right level and slope. Section 2.2
    of Appendix 4 of Huge and Savine, *Differential Machine Learning*.

    Args:
        label: from a row of `x` to its true value, such as `rmjax.forward_loss(problem)`. Its
            `count` calls are not in an estimator's `evaluations`.
        weight: an edge row's weight, as a multiple of what it had.
    """
    require_fit(fit)
    refuse_state("edge_control", fit)
    require_count(count, "count")
    require(0 < weight < float("inf"), f"weight must be positive; got {weight}.")
    label = as_pytree(label)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.reduced:
            raise ValueError("The label takes your own inputs: put edge_control outside any PCA.")
        controlled = _relabel(sample, edge_rows(sample, count), trace(label, sample.x[0]), weight)
        for labels in jax.tree.leaves((controlled.y, controlled.dydx)):
            require_finite(labels, "The edge labels and their derivatives")
        return fit(key, controlled)

    return wrap("proxies.edge_control", fit, run, inputs="own")


@eqx.filter_jit
def edge_rows(sample: Sample, count: int) -> Int[Array, " count"]:
    """The `count` most extreme rows: the least likely under a normal law fitted to the inputs."""
    if not 0 < count <= len(sample.y):
        raise ValueError(f"Cannot take {count:,} edge rows from a sample of {len(sample.y):,}.")
    x = standardise(sample)[1].x
    found = principal_components(replace(sample, x=x), components=x.shape[1])
    distances = matmul(matmul(x, found.directions) ** 2, reciprocal(found.eigenvalues))
    return jax.lax.top_k(distances, count)[1]


def forward_loss(problem: Problem, drivers: Float[ArrayLike, "*#inner"] = 0.0) -> Label:
    """The loss on the forward path, as a function of the flattened state.

    It is the intrinsic value, which is the true one only where no optionality is left.

    Args:
        drivers: the inner drivers that keep every price at its forward. Zero is right for normal
            prices; a lognormal step needs `volatility * sqrt(step) / 2`.
    """
    require_problem(problem)
    return Partial(_forward, problem, jnp.broadcast_to(as_float(drivers), problem.inner_shape))


def _forward(problem: Problem, z: Array, x: Float[Array, " inputs"]) -> Float[Array, ""]:
    like, unflatten = ravel_pytree(outer_state(problem, jnp.zeros(problem.outer_shape, x.dtype)))
    if x.size != like.size:
        raise ValueError(f"The forward loss takes a state of {like.size} numbers; got {x.size}.")
    return inner_loss(problem, unflatten(x.astype(like.dtype)), z.astype(x.dtype))


@eqx.filter_jit
def _relabel(sample: Sample, rows: Int[Array, " count"], label: Label, weight: float) -> Sample:
    x = sample.x[rows]
    y = sample.y.at[rows].set(jax.vmap(label)(x))
    dydx = None if sample.dydx is None else sample.dydx.at[rows].set(jax.vmap(jax.jacrev(label))(x))
    return replace(sample, y=y, dydx=dydx, weights=probabilities(sample).at[rows].multiply(weight))
