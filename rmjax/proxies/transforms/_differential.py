"""Differential training, as a transformation of fits."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import is_traced, poison, warn_if
from ...core._proxy import Fit, Proxy, abilities_of, as_proxy, require_fit
from ...core._sample import Objective, Sample
from .._predict import predict_slopes
from .._standard import wrap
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
