"""Regress-now and regress-later: fit a proxy to simulated losses, then measure the proxy."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from ..core._arrays import as_pytree, average
from ..core._batching import batch_map
from ..core._checks import require, require_count
from ..core._drivers import Drivers, pseudo_random, sobol
from ..core._problem import Problem, outer_state, require_problem
from ..core._proxy import Fit, Proxy, no_closed_form, require_fit
from ..core._risk import Estimator, Risk, at_level, summarise
from ..core._sample import Sample, probabilities
from ..core._simulate import require_widening, simulate, state_inputs
from ..proxies._conditional import conditional
from ._scenarios import over_scenarios, require_tail, warn_of_thin_tail

OUTER = 2**18


def regress_now(
    fit: Fit,
    *,
    samples: int,
    level: float = 0.99,
    outer: int = OUTER,
    drivers: Drivers = pseudo_random,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Regress single losses on the state, and take the proxy for `L`.

    The proxy takes the state, flattened. Any fit will do, but its labels are as noisy as the loss.

    Args:
        samples: training rows, each one call of `inner`.
        outer: scenarios on which the proxy is measured. They cost no call of `inner`.
        drivers, outer_drivers: the sources of the training rows and of those scenarios.

    >>> import jax, rmjax
    >>> estimator = rmjax.regress_now(rmjax.proxies.polynomial(degree=2), samples=5_000)
    >>> estimator(jax.random.key(0), rmjax.problems.get("call-5")).proxy.inputs
    3
    """
    return _regression(fit, "state", samples, level, outer, drivers, outer_drivers)


def regress_later(
    fit: Fit,
    *,
    samples: int,
    level: float = 0.99,
    outer: int = OUTER,
    drivers: Drivers = sobol,
    outer_drivers: Drivers = sobol,
    widen: float = 0.5,
) -> Estimator:
    """Regress losses on all the drivers, and take `E[proxy | outer drivers]` for `L`.

    The labels are free of noise, and the proxy gives a replicating martingale: a value at every
    date. The fit must have a closed-form conditional expectation. Section 4 of Fernandez-Arjona
    and Filipović, *A machine learning approach to portfolio pricing and risk management for
    high-dimensional problems*.

    The arguments are those of `regress_now`, and `widen` of `rmjax.simulate`. By default the rows
    are Sobol points, a little widened and weighted back. The paper's plain sampling, which has
    the same target and more error, is `drivers=rmjax.drivers.pseudo_random, widen=0`.

    >>> import jax, rmjax
    >>> estimator = rmjax.regress_later(rmjax.proxies.ldr(rank=3, degree=3), samples=5_000)
    >>> round(float(estimator(jax.random.key(0), rmjax.problems.get("call-5")).mean))
    22
    """
    if not getattr(fit, "closed_form", True):
        raise TypeError(no_closed_form(getattr(fit, "name", "This fit")))
    return _regression(fit, "drivers", samples, level, outer, drivers, outer_drivers, widen)


def error_bound(proxy: Proxy, sample: Sample, *, density_norm: float = 1.0) -> Float[Array, ""]:
    """`2 * density_norm * RMS(proxy(x) - y)`, a bound on `E[max_t |V_t - proxy's V_t|]`.

    This is Doob's inequality, equation 4 of the replicating-martingale paper. Give it a fresh
    sample of drivers: on the training sample, a proxy that overfits looks better than it is.

    Args:
        density_norm: the L2 norm of `dP/dQ`, if the error is wanted under another measure `P`
            than the one that the drivers are drawn from. It is at least 1.
    """
    require(density_norm >= 1, f"The norm of a density is at least 1; got {density_norm}.")
    misses = batch_map(as_pytree(proxy), sample.x) - sample.y
    return 2 * density_norm * jnp.sqrt(jnp.tensordot(probabilities(sample), misses**2, 1))


def _regression(
    fit: Fit,
    inputs: Literal["state", "drivers"],
    samples: int,
    level: float,
    outer: int,
    drivers: Drivers,
    outer_drivers: Drivers,
    widen: float = 0.0,
) -> Estimator:
    require_fit(fit)
    require_widening(widen)
    level = require_tail(outer, level)
    require_count(samples, "samples", minimum=2)
    derivatives = bool(getattr(fit, "uses_derivatives", False))

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        require_problem(problem)
        warn_of_thin_tail(outer, level, problem)
        sample_key, fit_key, outer_key = jax.random.split(key, 3)
        sample = simulate(
            sample_key,
            problem,
            samples,
            inputs=inputs,
            derivatives=derivatives,
            drivers=drivers,
            widen=widen,
        )
        proxy = fit(fit_key, sample)
        evaluations = samples * problem.cost
        return measure_proxy(
            outer_key,
            problem,
            proxy,
            inputs,
            level,
            outer,
            outer_drivers,
            evaluations=evaluations,
            diagnostics={"gradient_evaluations": evaluations if derivatives else 0},
        )

    return at_level(estimator, level)


def measure_proxy(
    key: PRNGKeyArray,
    problem: Problem,
    proxy: Proxy,
    inputs: str,
    level: float,
    outer: int,
    drivers: Drivers,
    **fields: Any,
) -> Risk:
    """The risk of a proxy of the state, or of the conditional expectation of one of the drivers."""
    value = proxy_value(problem, proxy, inputs)
    losses, ratios = over_scenarios(key, problem, value, outer, drivers)
    mean = None
    if inputs == "drivers":
        mean = _today(proxy, losses[:0])
    elif ratios is not None:  # tilted scenarios say little about the middle of the distribution
        mean = average(over_scenarios(key, problem, value, outer, drivers, "plain")[0])
    return summarise(
        losses, ratios, level, mean=mean, proxy=proxy, conditional_value=value, **fields
    )


def proxy_value(problem: Problem, proxy: Proxy, inputs: str) -> Partial:
    """A proxy's estimate of `L`, as a function of the outer drivers."""
    if inputs == "drivers":
        return Partial(_later, proxy)
    return Partial(_now, problem, as_pytree(proxy))


_today = eqx.filter_jit(conditional)


def _later(proxy: Proxy, z: Float[Array, "*outer"], _: Any = None) -> Float[Array, ""]:
    return conditional(proxy, jnp.ravel(z))


def _now(
    problem: Problem, proxy: Proxy, z: Float[Array, "*outer"], _: Any = None
) -> Float[Array, ""]:
    return proxy(state_inputs(outer_state(problem, z), z.dtype).ravel())
