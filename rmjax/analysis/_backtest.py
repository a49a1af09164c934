"""Backtests of a proxy against the defining property of a conditional expectation."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._internal._batching import batch_map
from .._internal._checks import Judged, poison, require, require_finite, with_verdicts
from .._internal._steps import step
from .._internal._tracing import as_pytree
from ..core._measures import Estimate, mean_and_error, wald
from ..core._sample import Sample, probabilities

Region = Callable[[Float[Array, " inputs"]], Bool[Array, ""]]
_FEW_ROWS = 30  # in a region, below which a mean is not yet nearly normal
_FEW_ROWS_IN = "few_rows_in_"


class Backtest(eqx.Module, Judged):
    """Means that are zero for the true function, and a joint test that they all are.

    Attributes:
        statistics: by name: `"bias"` (a), `"slope"` (b), and one for each region (c).
        p_value: the p-value of Wald's chi-squared test.
        passed: whether the p-value is at least `1 - confidence`.
        verdicts: under `"few_rows_in_<region>"`, whether that region holds too few rows.
    """

    statistics: dict[str, Estimate]
    p_value: Float[Array, ""]
    passed: Bool[Array, ""]
    verdicts: dict[str, Bool[Array, ""]] = eqx.field(default_factory=dict)

    def _concern(self, name: str) -> str:
        region = name.removeprefix(_FEW_ROWS_IN)
        return f"The region {region!r} holds too few rows for its standard error."

    def __str__(self) -> str:
        lines = [f"{name}: {x:.4g} ± {error:.2g}" for name, (x, error) in self.statistics.items()]
        outcome = "Passed" if self.passed else "Rejected"
        return "\n".join([*lines, f"{outcome}, p = {self.p_value:.2g}"])


def backtest(
    proxy: Callable[[Float[Array, " inputs"]], Float[Array, ""]],
    sample: Sample,
    *,
    regions: Mapping[str, Region] | None = None,
    confidence: float = 0.95,
) -> Backtest:
    """Test `E[(proxy(x) - y) * g(x)] = 0` for `g` = 1, the proxy, and each region's indicator.

    Section 3.2 of Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural
    Networks*. The sample must be fresh, with independent rows. Its inputs may have any density, so
    a sample of a tilted problem gives far more power in the tail. With enough rows every proxy is
    rejected: read the size of the statistics, and not only the verdict.

    Args:
        proxy: any function of one row of `x`.
        regions: by name, functions from one row of `x` to whether it lies inside.

    >>> import jax, rmjax
    >>> put = rmjax.problems.get("put")
    >>> sample = rmjax.simulate(jax.random.key(0), put, 100_000)
    >>> bool(rmjax.backtest(lambda x: 1.1 * put.exact(x), sample).passed)
    False
    """
    require(0 < confidence < 1, f"confidence must lie strictly between 0 and 1; got {confidence}.")
    require(len(sample.y) > 1, f"The number of rows must be at least 2; got {len(sample.y)}.")
    regions = dict(regions or {})
    require(
        sample.y.ndim == 1 and not regions.keys() & {"bias", "slope"},
        'A backtest takes one label per row, and no region named "bias" or "slope".',
    )
    row = Partial(_test_functions, as_pytree(proxy), tuple(map(as_pytree, regions.values())))
    tests = batch_map(row, sample.x, task="Backtesting")
    valid = require_finite(tests, "The proxy's values")
    sizes = dict(zip(regions, jnp.sum(tests[:, 2:], axis=0), strict=True))
    for name, size in sizes.items():
        valid &= require(size > 0, f"The region {name!r} holds none of the sample's rows.")
    (means, errors), p_value = _mean_residuals(tests, sample)
    p_value, names = poison(valid, p_value), ("bias", "slope", *regions)
    statistics = {name: Estimate(means[i], errors[i]) for i, name in enumerate(names)}
    verdicts = {f"{_FEW_ROWS_IN}{name}": size < _FEW_ROWS for name, size in sizes.items()}
    return with_verdicts(Backtest(statistics, p_value, p_value >= 1 - confidence), **verdicts)


def _test_functions(
    proxy: Callable[[Array], Array], regions: tuple[Region, ...], x: Array
) -> Array:
    """The values of `g` at one row: 1, the proxy, and each region's indicator."""
    results = [jnp.asarray(function(x)) for function in (proxy, *regions)]
    if any(result.size != 1 for result in results):
        raise ValueError("The proxy and each region must give one number for one row of x.")
    inside = (result.reshape(()) != 0 for result in results[1:])
    return jnp.stack([1, results[0].reshape(()), *inside]).astype(x.dtype)


@step
def _mean_residuals(tests: Float[Array, "n tests"], sample: Sample) -> tuple[Estimate, Array]:
    """The mean of the residual times each test function, and the p-value of their joint test."""
    values = tests[:, 1]
    residuals = (len(values) * probabilities(sample) * (values - sample.y))[:, None]
    # Centring the proxy leaves the joint test as it is, but (a) and (b) no longer nearly coincide.
    centred = tests.at[:, 1].add(-jnp.mean(values))
    return Estimate(*mean_and_error(residuals * tests)), wald(residuals * centred)
