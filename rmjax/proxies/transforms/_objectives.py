"""Transformations that change what a fit minimises.

`differential` adds the errors in derivatives, `robust` weights down extreme rows, and
`edge_control` gives the outermost rows exact labels and more weight.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import as_float, matmul, replace
from ..._internal._checks import (
    is_traced,
    known,
    poison,
    require,
    require_count,
    require_finite,
    warn_if,
)
from ..._internal._steps import step
from ..._internal._tracing import as_pytree, trace
from ...core._problem import Problem, inner_loss, outer_state, require_problem
from ...core._proxy import Fit, Proxy, abilities_of, as_proxy, require_fit
from ...core._sample import Objective, Sample, normalised, probabilities
from .._fit import predict_slopes, refuse_state, wrap
from .._standard import moments, reciprocal, standardise
from ._reduction import of_inputs
from ._state import InState

Label = Callable[[Float[Array, " inputs"]], Float[Array, ""]]

LIMIT = 50.0  # a normal label would have to lie 11 standard deviations out to reach it
_USUAL_INFLUENCE = 0.9  # the quantile of the rows' influences that `LIMIT` multiplies
_REFITS = 2  # rounds in which a proxy's own derivatives stand in for those that lack weight
_ADVICE = "Use proxies.polynomial, ldr, relu, or a network with a smooth activation."
_IGNORED = (
    f"This fit ignored the derivatives, so proxies.differential cannot improve it. {_ADVICE} If a"
    " fit of your own reads `dydx`, give it the attribute `uses_derivatives = True`."
)


def differential(
    fit: Fit, *, values: float = 1.0, derivatives: float = 1.0, per_input: bool = True
) -> Fit:
    """Train a fit on derivatives as well as values.

    In standardised units the loss becomes

        values * mean (f - y)^2 + derivatives * sum_j mean (df/dx_j - dy/dx_j)^2 / mean (dy/dx_j)^2.

    With `values=0` it learns from derivatives alone, and the constant comes from matching means.
    Huge and Savine, *Differential Machine Learning*, section 1.2 and Appendix 2.

    Args:
        fit: `polynomial`, `ldr`, `relu`, `mlp`, or a transformation of one.
        values, derivatives: the weights of the two terms above.
        per_input: scale each input's errors by the size of its own derivatives, as above. If
            false, the whole gradient has one scale, `sum_j mean (dy/dx_j)^2`. That suits hundreds
            of drivers, most of which hardly matter.

    >>> import jax, rmjax
    >>> from rmjax import proxies
    >>> sample = rmjax.Sample(x=[0, 1], y=[0, 1], dydx=[0, 3])  # two points fix a cubic
    >>> proxy = proxies.differential(proxies.polynomial(degree=3))(jax.random.key(0), sample)
    >>> round(float(proxy(2.0)), 2)
    8.0
    """
    require_fit(fit)
    if not (
        0 <= values < float("inf") and 0 <= derivatives < float("inf") and values + derivatives
    ):
        raise ValueError(
            f"values and derivatives must be weights from 0 up, not both 0; got {values} and"
            f" {derivatives}."
        )
    abilities = abilities_of(fit)
    if derivatives and abilities.derivatives == "never":
        raise ValueError(
            f"{abilities.name} fits values only, so proxies.differential cannot"
            f" improve it. {_ADVICE} Of several fits, make each differential inside best_of."
        )

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        effort = sample.objective.effort
        objective = Objective(float(values), float(derivatives), bool(per_input), effort)
        sample = replace(sample, objective=objective)
        return _fit_derivatives(fit, key, sample) if derivatives else fit(key, sample)

    needs = "always" if derivatives else abilities.derivatives
    return wrap("proxies.differential", fit, run, derivatives=needs)


def _fit_derivatives(fit: Fit, key: PRNGKeyArray, sample: Sample) -> Proxy:
    """Run a fit, check that it read the derivatives, and honour their weights if it does not."""
    abilities = abilities_of(fit)
    ignored_weights = None if abilities.weighs_derivatives else sample.derivative_weights
    if ignored_weights is not None and is_traced(ignored_weights):
        # Under `jit`, derivatives that have failed their check all have the weight 0.
        sample = replace(sample, y=poison(jnp.any(ignored_weights > 0), sample.y))
    proxy = fit(key, sample)
    report = proxy.report if isinstance(proxy, Proxy) else None
    if not (abilities.uses_derivatives if report is None else report.used_derivatives):
        if not sample.evaluations:
            raise TypeError(_IGNORED)
        warn_if(True, _IGNORED)  # the rows are paid for, and its fit to their values stands
    elif ignored_weights is not None:
        for _ in range(_REFITS):
            proxy = fit(key, _imputed(sample, as_proxy(proxy, sample.x.shape[1], sample.x.dtype)))
    return proxy


def _imputed(sample: Sample, proxy: Proxy) -> Sample:
    """Derivatives that lack weight give way to the proxy's own, and so no longer pull on it."""
    if isinstance(proxy, InState) and sample.in_state is not None:
        return replace(sample, in_state=_imputed(sample.in_state, proxy))
    if sample.dydx is None or sample.derivative_weights is None:
        return sample
    own = predict_slopes(proxy, sample.x)
    shares = jnp.minimum(sample.derivative_weights, 1).reshape(-1, *[1] * (own.ndim - 1))
    return replace(sample, dydx=own + shares * (sample.dydx - own))


def robust(fit: Fit, *, limit: float = LIMIT) -> Fit:
    """Weight down the rows whose label or gradient is extreme, and then fit.

    A row's influence is its weight times its squared distance from the median label, plus its
    squared gradient if the fit uses derivatives. No row keeps more than `limit` times the influence
    that nine rows in ten stay below. That steadies a fit to a skewed loss, but biases it where the
    outliers are, so follow it with `rmjax.verify`, which measures the bias and removes it.

    >>> import jax, rmjax
    >>> from rmjax import proxies
    >>> sample = rmjax.Sample(range(40), [*range(39), 1e6])
    >>> round(float(proxies.robust(proxies.polynomial(degree=1))(jax.random.key(0), sample)(5.0)))
    5
    """
    require_fit(fit)
    require(1 <= limit < float("inf"), f"limit must be a number from 1 up; got {limit}.")
    abilities = abilities_of(fit)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        slopes = abilities.uses_derivatives or bool(sample.objective.derivatives)
        return fit(key, downweight_outliers(sample, limit, slopes, abilities.weighs_derivatives))

    return wrap("proxies.robust", fit, run)


def downweight_outliers(
    sample: Sample, limit: float = LIMIT, slopes: bool = False, apart: bool = False
) -> Sample:
    """The sample that `robust` hands to its fit.

    Args:
        slopes: whether the gradient is part of a row's influence.
        apart: whether an extreme gradient costs its row only the weight of its derivatives.
    """
    dydx, given = sample.dydx if slopes else None, (sample.weights, sample.derivative_weights)
    weights, trust, unchanged = _capped(sample.x, sample.y, dydx, *given, limit, apart)
    return replace(
        sample,
        # A sample that still has no weights shares its compiled fit with others.
        weights=sample.weights if known(unchanged) else weights,
        derivative_weights=trust,
        in_state=sample.in_state and downweight_outliers(sample.in_state, limit, slopes, apart),
    )


@step
def _capped(
    x: Float[Array, "n inputs"],
    y: Float[Array, " n *outputs"],
    dydx: Float[Array, "n *outputs inputs"] | None,
    weights: Float[Array, " n"] | None,
    derivative_weights: Float[Array, " n"] | None,
    limit: float,
    apart: bool,
) -> tuple[Float[Array, " n"], Float[Array, " n"] | None, Bool[Array, ""]]:
    """Both new weights, and whether the first are as they were."""
    y, p = y.reshape(len(y), -1), normalised(weights, y)

    def share_kept(squares: Float[Array, " n"]) -> Float[Array, " n"]:
        most = limit * jnp.quantile(p * squares, _USUAL_INFLUENCE, method="nearest")
        return jnp.where((most > 0) & (p * squares > most), most / (p * squares), 1)

    gaps = y - jnp.quantile(y, 0.5, axis=0, method="nearest", keepdims=True)
    unit = reciprocal(jnp.max(jnp.abs(gaps)))  # so that no square overflows
    squares = jnp.sum((unit * gaps) ** 2, axis=1)
    if dydx is not None:
        spreads = moments(x, normalised(None, x)).spread
        slopes = jnp.sum((unit * dydx.reshape(*y.shape, -1) * spreads[None, None]) ** 2, (1, 2))
        if apart:
            before = 1 if derivative_weights is None else derivative_weights
            derivative_weights = before * share_kept(before * slopes)
        else:
            squares += slopes
    kept = share_kept(squares)
    return kept if weights is None else weights * kept, derivative_weights, kept.min() == 1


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
    count = require_count(count, "count")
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


@step
def edge_rows(sample: Sample, count: int) -> Int[Array, " count"]:
    """The `count` most extreme rows: the least likely under a normal law fitted to the inputs."""
    if not 0 < count <= len(sample.y):
        raise ValueError(f"Cannot take {count:,} edge rows from a sample of {len(sample.y):,}.")
    found, u = of_inputs(sample, standardised=True), standardise(sample)[1].x
    distances = matmul(matmul(u, found.directions) ** 2, reciprocal(found.eigenvalues))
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


def _forward(
    problem: Problem, z: Float[Array, "*inner"], x: Float[Array, " inputs"]
) -> Float[Array, ""]:
    like, unflatten = ravel_pytree(outer_state(problem, jnp.zeros(problem.outer_shape, x.dtype)))
    if x.size != like.size:
        raise ValueError(f"The forward loss takes a state of {like.size} numbers; got {x.size}.")
    return inner_loss(problem, unflatten(x.astype(like.dtype)), z.astype(x.dtype))


@step
def _relabel(sample: Sample, rows: Int[Array, " count"], label: Label, weight: float) -> Sample:
    x = sample.x[rows]
    y = sample.y.at[rows].set(jax.vmap(label)(x))
    dydx = None if sample.dydx is None else sample.dydx.at[rows].set(jax.vmap(jax.jacrev(label))(x))
    return replace(sample, y=y, dydx=dydx, weights=probabilities(sample).at[rows].multiply(weight))
