"""Verification, as a transformation of estimators."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from ..._internal._checks import require_count
from ..._internal._keys import split
from ...core._problem import Problem
from ...core._risk import Estimator, Risk, require_proxy
from ...sampling._scenarios import require_levels
from ..steps._verify import MINIMUM_SAMPLES, verify


def with_interval(estimator: Estimator, *, samples: int, levels: Sequence[float] = ()) -> Estimator:
    """Add `rmjax.verify` to any regression estimator, for up to `samples` more calls of `inner`.

    >>> import jax, rmjax
    >>> rough = rmjax.regress_now(rmjax.proxies.polynomial(degree=1), samples=1_000)
    >>> estimator = rmjax.with_interval(rough, samples=20_000)
    >>> low, high = estimator(jax.random.key(0), rmjax.problems.get("put")).interval
    >>> bool(low < 8.5075 < high)
    True
    """
    require_count(samples, "samples", MINIMUM_SAMPLES)
    require_levels([0.5, *levels])

    def verified(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        require_proxy(estimator, key, problem, "with_interval")
        first, second = split(key)
        return verify(second, problem, estimator(first, problem), samples=samples, levels=levels)

    return verified
