"""Nested simulation smoothed by kernel ridge regression."""

from ...core._risk import Estimator
from ...proxies.spatial._gaussian_process import kernel_ridge
from ._fitting_points import on_fitting_points


def now_kernel(*, budget: int, level: float = 0.99) -> Estimator:
    """Regress-now by `proxies.kernel_ridge`, on inner means in up to 4,096 scenarios.

    Wang, Wang and Zhang, *Smooth nested simulation: bridging cubic and square root convergence
    rates in high dimensions*. The paper measures the fit on the scenarios that it was fitted to.
    Here it gets the even points and antithetic paths of `now_adaptive`, and is measured on many
    more scenarios, which cost no evaluations. Its fit is solved by NumPy in float64, so this cannot
    run under `jit`.

    >>> import jax, rmjax
    >>> risk = rmjax.now_kernel(budget=10_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> risk.evaluations
    10000
    """
    return on_fitting_points(kernel_ridge(), budget, level, 4_096)
