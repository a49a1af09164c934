"""The replicating martingale over time."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._internal._arrays import as_float, cast
from .._internal._batching import map_rows
from .._internal._checks import require_count
from ..core._problem import Problem, driver_dtype, path_factors
from ..core._proxy import Proxy
from ..core._risk import Risk, summarise
from ..estimators.methods._regression import OUTER
from ..proxies.closed_form._conditional import conditional
from ..sampling._drivers import Drivers, sobol
from ..sampling._problem_transforms import is_mirrored
from ..sampling._scenarios import require_tail, warn_of_thin_tail

_UNROLLED_DATES = 4  # a longer path compiles sooner as one loop over its dates


def value_process(proxy: Proxy, x: Float[ArrayLike, "dates factors"]) -> Float[Array, " dates+1"]:
    """The value at every date along one path of drivers, from a regress-later proxy.

    It is `V_t = E[proxy(X) | x[:t]]` for `t = 0, ..., len(x)`.

    The path may stop before maturity. Values are discounted to time 0 and include the cash flows
    already paid, so they form a martingale.
    """
    path = as_float(x)
    if path.ndim != 2 or path.size > proxy.inputs or proxy.inputs % max(path.shape[1], 1):
        raise ValueError(
            f"x must be the first dates of one path of {proxy.inputs} drivers, shaped"
            f" (dates, factors); got {path.shape}."
        )
    if len(path) <= _UNROLLED_DATES:
        return jnp.stack([conditional(proxy, path[:t].ravel()) for t in range(len(path) + 1)])
    padded = jnp.pad(path.ravel(), (0, proxy.inputs - path.size))

    def value(known: Int[Array, ""]) -> Float[Array, ""]:
        unknown = jnp.arange(proxy.inputs) >= known
        loadings = jnp.diag(unknown.astype(path.dtype))
        return cast(proxy, path.dtype).expect(jnp.where(unknown, 0, padded), loadings)

    return jax.lax.map(value, jnp.arange(len(path) + 1) * path.shape[1])


def value_changes(
    key: PRNGKeyArray,
    problem: Problem,
    proxy: Proxy,
    *,
    years: int = 3,
    level: float = 0.99,
    outer: int = OUTER,
    outer_drivers: Drivers = sobol,
) -> tuple[Risk, ...]:
    """The risk of `V_t - V_{t-1}` as seen from today, for each of the first `years` dates.

    Args:
        problem: a problem whose drivers are dates by factors, as from `Problem.from_path`.
        proxy: the proxy of `regress_later` on that problem. No further call of `inner` is made.
        years: the number of dates, which are years only if the problem's steps are.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("call-5")
    >>> fit = rmjax.proxies.polynomial(degree=2)
    >>> proxy = rmjax.regress_later(fit, samples=5_000)(key, problem).proxy
    >>> first, second, third = rmjax.value_changes(key, problem, proxy)
    >>> bool(first.expected_shortfall < second.expected_shortfall < third.expected_shortfall)
    True
    """
    outer = require_count(outer, "outer")
    level, factors = require_tail(outer, level), path_factors(problem)
    if factors is None:
        raise ValueError("Yearly changes need a problem with dates: use Problem.from_path.")
    if not isinstance(proxy, Proxy) or proxy.inputs != problem.dimension:
        raise ValueError(f"Give a regress-later proxy of all {problem.dimension} drivers.")
    if require_count(years, "years") > (dates := problem.dimension // factors):
        raise ValueError(f"The problem has {dates} dates; asked for {years}.")
    if is_mirrored(problem):
        raise ValueError("An antithetic problem has only its horizon's value. Fit the original.")
    warn_of_thin_tail(outer, level)
    one = Partial(_changes, key, proxy, outer_drivers, (years, factors), driver_dtype(problem))
    changes = map_rows(one, jnp.arange(outer), task="Valuing")
    return tuple(summarise(year, None, level, evaluations=0, proxy=proxy) for year in changes.T)


def _changes(
    key: PRNGKeyArray,
    proxy: Proxy,
    drivers: Drivers,
    shape: tuple[int, int],
    dtype: jnp.dtype,
    index: Int[Array, ""],
) -> Float[Array, " years"]:
    return jnp.diff(value_process(proxy, drivers(key, index, shape, dtype)))
