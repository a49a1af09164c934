"""Least-squares Monte Carlo as life insurers run it."""

from ...core._risk import Estimator
from ...proxies.closed_form._sparse import adaptive_polynomial
from ._fitting_points import on_fitting_points


def now_adaptive(*, budget: int, level: float = 0.99) -> Estimator:
    """Regress-now on a polynomial of the state whose terms are chosen by Akaike's criterion.

    It is `proxies.adaptive_polynomial`, fitted to antithetic inner paths in up to 25,000 Sobol
    points that are spread more evenly than real scenarios. Krah, Nikolić and Korn, *A least-squares
    Monte Carlo framework in proxy modeling of life insurance companies*.

    The number of terms depends on the data, so this cannot run under `jit`.

    >>> import jax, rmjax
    >>> risk = rmjax.now_adaptive(budget=10_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> risk.evaluations
    10000
    """
    fit = adaptive_polynomial(degree=12, criterion="aic")
    return on_fitting_points(fit, budget, level, 25_000)
