"""Differential training, as a transformation of fits."""

from jaxtyping import PRNGKeyArray

from ..._internal._arrays import replace
from ...core._proxy import Fit, Proxy, require_fit
from ...core._sample import Objective, Sample
from .._standard import wrap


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
    objective = Objective(float(values), float(derivatives), bool(per_input))

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        proxy = fit(key, replace(sample, _objective=objective))
        report = getattr(proxy, "report", None)
        used = (
            getattr(fit, "uses_derivatives", False) if report is None else report.used_derivatives
        )
        if derivatives and not used:
            raise TypeError(
                "This fit ignored the derivatives, so proxies.differential cannot improve it."
                " Use proxies.polynomial, ldr, relu or mlp."
            )
        return proxy

    return wrap("proxies.differential", fit, run, uses_derivatives=derivatives > 0)
