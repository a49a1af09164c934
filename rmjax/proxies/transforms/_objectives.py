"""Transformations that change what a fit minimises."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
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
from ...core._sample import Objective, Sample, probabilities
from .._fit import predict_slopes, refuse_state, wrap
from .._standard import moments, reciprocal, standardise
from ._reduction import principal_components
from ._state import InState

_FILLINGS = 2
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
    weights = float(values), float(derivatives), bool(per_input)
    weighs_slopes = abilities.weighs_derivatives

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        sample = replace(sample, objective=Objective(*weights, sample.objective.effort))
        if derivatives and not weighs_slopes and is_traced(sample.derivative_weights):
            trusted = jnp.any(sample.derivative_weights > 0)  # type: ignore[operator]
            sample = replace(sample, y=poison(trusted, sample.y))
        proxy = fit(key, sample)
        report = getattr(proxy, "report", None)
        used = abilities.uses_derivatives if report is None else report.used_derivatives
        if derivatives and not used:
            if not sample.evaluations:
                raise TypeError(_IGNORED)
            warn_if(True, _IGNORED)  # the rows are paid for, and its fit to their values stands
            return proxy
        if derivatives and sample.derivative_weights is not None and not weighs_slopes:
            for _ in range(_FILLINGS):
                proxy = fit(
                    key, _filled(sample, as_proxy(proxy, sample.x.shape[1], sample.x.dtype))
                )
        return proxy

    return wrap(
        "proxies.differential",
        fit,
        run,
        derivatives="always" if derivatives else abilities.derivatives,
    )


def _filled(sample: Sample, proxy: Proxy) -> Sample:
    """Derivatives that lack weight give way to the proxy's own, and so no longer pull on it."""
    if isinstance(proxy, InState) and sample.in_state is not None:
        return replace(sample, in_state=_filled(sample.in_state, proxy))
    if sample.dydx is None or sample.derivative_weights is None:
        return sample
    own = predict_slopes(proxy, sample.x)
    shares = jnp.minimum(sample.derivative_weights, 1).reshape(-1, *[1] * (own.ndim - 1))
    return replace(sample, dydx=own + shares * (sample.dydx - own))


LIMIT = 50.0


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
    slopes, apart = abilities.uses_derivatives, abilities.weighs_derivatives

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        on_slopes = slopes or bool(sample.objective.derivatives)
        return fit(key, downweight_outliers(sample, limit, on_slopes, apart))

    return wrap("proxies.robust", fit, run)


def downweight_outliers(
    sample: Sample, limit: float = LIMIT, slopes: bool = False, apart: bool = False
) -> Sample:
    """With `apart`, an extreme gradient costs its row only the weight of its derivatives."""
    view = sample.in_state and downweight_outliers(sample.in_state, limit, slopes, apart)
    on_values, on_slopes = _kept(
        sample.x,
        sample.y,
        sample.dydx if slopes else None,
        probabilities(sample),
        sample.derivative_weights,
        limit,
        apart,
    )
    changes = {}
    if apart and slopes and sample.dydx is not None:
        before = sample.derivative_weights
        changes["derivative_weights"] = on_slopes if before is None else before * on_slopes
    if known(jnp.min(on_values) < 1) is not False:
        changes["weights"] = on_values if sample.weights is None else sample.weights * on_values
    return replace(sample, in_state=view, **changes)


@step
def _kept(
    x: Array, y: Array, dydx: Array | None, p: Array, trust: Array | None, limit: float, apart: bool
) -> Float[Array, "2 n"]:
    live = jnp.ones(len(y), bool)
    values, slopes = influences(x, y, jnp.zeros_like(x) if dydx is None else dydx, live)
    both = values + slopes * (not apart), slopes * (1 if trust is None else trust)
    return shares_kept(p[None] * jnp.stack(both), live, limit)


def influences(x: Array, y: Array, dydx: Array, live: Bool[Array, " n"]) -> Float[Array, "2 n"]:
    """Each row's squared distance from the median label, and its squared gradient, in one unit.

    The gradient is per standard deviation of each input.
    """
    y = y.reshape(len(y), -1)
    gaps = y - quantile(y.T, live, 0.5)[None]
    slopes = (
        dydx.reshape(len(y), -1, x.shape[1])
        * moments(x, (live / jnp.sum(live)).astype(x.dtype))[1][None, None]
    )
    unit = reciprocal(jnp.max(jnp.abs(gaps)))
    return jnp.stack([jnp.sum((unit * z).reshape(len(y), -1) ** 2, axis=1) for z in (gaps, slopes)])


def shares_kept(
    influence: Float[Array, "k n"], live: Bool[Array, " n"], limit: Any = LIMIT
) -> Array:
    most = limit * quantile(influence, live, 0.9)[:, None]
    return jnp.where((most > 0) & (influence > most), most / influence, 1)


def quantile(x: Float[Array, "k n"], live: Bool[Array, " n"], share: Any) -> Float[Array, " k"]:
    place = jnp.round(share * (jnp.sum(live) - 1)).astype(int)
    return jnp.sort(jnp.where(live[None], x, jnp.inf), axis=1)[jnp.arange(len(x)), place]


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
