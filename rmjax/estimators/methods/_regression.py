"""Regress-now and regress-later: fit a proxy to simulated losses, then measure the proxy."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import Record, as_float, average, replace
from ..._internal._batching import map_rows, spreading_jit
from ..._internal._checks import require, require_choice, require_count
from ..._internal._functions import as_pytree
from ..._internal._tracing import trace
from ...core._problem import Problem, driver_dtype, outer_size, outer_state, require_problem
from ...core._proxy import Fit, FitReport, Proxy, no_closed_form, require_fit
from ...core._risk import Estimator, Risk, at_level, summarise
from ...core._sample import Sample, probabilities
from ...proxies._standard import mean_of
from ...proxies.closed_form._conditional import conditional
from ...sampling._drivers import Drivers, pseudo_random, sobol
from ...sampling._scenarios import over_scenarios, require_tail, warn_of_thin_tail
from ...sampling._simulate import proxy_inputs, require_stretch, simulate, state_size

OUTER = 2**18
SLOPE_POINTS = 64


class ProxyValue(Record):
    """A proxy's estimate of `L` from the outer drivers. Only a proxy of the state has `problem`."""

    problem: Problem | None
    proxy: Any
    size: int = eqx.field(static=True)

    def __init__(self, problem: Problem, proxy: Any, inputs: str) -> None:
        self.problem = replace(problem, _tilts={}) if inputs == "state" else None
        self.size = outer_size(problem)
        # Reports differ in their static fields, which would compile the same function again.
        self.proxy = _without_reports(proxy)
        if inputs == "state" and not isinstance(proxy, Proxy):
            self.proxy = trace(
                proxy, jax.ShapeDtypeStruct((state_size(problem),), driver_dtype(problem))
            )

    def __call__(self, z: Float[Array, "*outer"], _index: Any = None) -> Float[Array, ""]:
        z = as_float(z).ravel()
        if z.size != self.size:
            raise ValueError(
                f"Expected one scenario's {self.size} outer drivers; got {z.size}. Use jax.vmap."
            )
        if self.problem is None:
            return conditional(self.proxy, z)
        state = proxy_inputs(self.problem, outer_state(self.problem, z), z.dtype)
        return jnp.reshape(self.proxy(state.ravel()), ())

    @eqx.filter_jit
    def today(self, dtype: Any) -> Float[Array, ""]:
        """A proxy of the drivers' mean."""
        return conditional(self.proxy, jnp.zeros(0, dtype))

    @eqx.filter_jit
    def slopes(self, key: PRNGKeyArray, dtype: Any) -> Float[Array, "points dimension"]:
        """A proxy of the drivers' gradients at a few random points."""
        x = jax.random.normal(key, (SLOPE_POINTS, self.proxy.inputs), dtype)
        return jax.vmap(jax.grad(self.proxy))(x)

    def control(self, x: Float[Array, " dimension"]) -> Float[Array, ""]:
        """A function of all the drivers that follows the loss, with this conditional mean."""
        return self.proxy(x) if self.problem is None else self(x[: self.size])


def _without_reports(proxy: Any) -> Any:
    def is_report(node: Any) -> bool:
        return isinstance(node, FitReport)

    return jax.tree.map(lambda node: None if is_report(node) else node, proxy, is_leaf=is_report)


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
    stretch: float = 0.5,
) -> Estimator:
    """Regress losses on all the drivers, and take `E[proxy | outer drivers]` for `L`.

    The labels are free of noise, and the proxy gives a replicating martingale: a value at every
    date. The fit must have a closed-form conditional expectation. Section 4 of Fernandez-Arjona
    and Filipović, *A machine learning approach to portfolio pricing and risk management for
    high-dimensional problems*.

    The arguments are those of `regress_now`, and `stretch` of `rmjax.simulate`. By default the rows
    are Sobol points, a little widened and weighted back. The paper's plain sampling, which has
    the same target and more error, is `drivers=rmjax.drivers.pseudo_random, stretch=0`.

    >>> import jax, rmjax
    >>> estimator = rmjax.regress_later(rmjax.proxies.ldr(rank=3, degree=3), samples=5_000)
    >>> round(float(estimator(jax.random.key(0), rmjax.problems.get("call-5")).mean))
    22
    """
    if not getattr(fit, "closed_form", True):
        raise TypeError(no_closed_form(getattr(fit, "name", "This fit")))
    return _regression(fit, "drivers", samples, level, outer, drivers, outer_drivers, stretch)


def measure(
    key: PRNGKeyArray,
    problem: Problem,
    proxy: Proxy,
    *,
    inputs: Literal["state", "drivers"],
    level: float = 0.99,
    outer: int = OUTER,
    outer_drivers: Drivers = sobol,
) -> Risk:
    """The risk that a fitted proxy implies: the last step of both regression estimators.

    It makes no call of `inner`, so one proxy can be measured again at any level.

    Args:
        inputs: what the proxy was fitted to, as in `rmjax.simulate`. A proxy of the state may be
            any function of the flattened state.
    """
    problem = require_problem(problem)
    require_choice(inputs, "inputs", ("state", "drivers"))
    level = require_tail(outer, level)
    warn_of_thin_tail(outer, level, "measure" in problem._tilts)
    if inputs == "drivers" and getattr(proxy, "inputs", problem.dimension) != problem.dimension:
        raise ValueError(
            f"The proxy has {proxy.inputs} inputs, but the problem has {problem.dimension} drivers."
        )
    value = ProxyValue(problem, as_pytree(proxy), inputs)
    losses, ratios = over_scenarios(key, problem, value, outer, outer_drivers)
    mean = None
    if inputs == "drivers":
        mean = value.today(driver_dtype(problem))
    elif ratios is not None:  # tilted scenarios say little about the middle of the distribution
        mean = average(over_scenarios(key, problem, value, outer, outer_drivers, "plain")[0])
    fields = {"evaluations": 0, "proxy": as_pytree(proxy), "conditional_value": value}
    return summarise(losses, ratios, level, mean=mean, **fields)


def error_bound(proxy: Proxy, sample: Sample, *, density_norm: float = 1.0) -> Float[Array, ""]:
    """`2 * density_norm * RMS(proxy(x) - y)`, a bound on `E[max_t |V_t - proxy's V_t|]`.

    This is Doob's inequality, equation 4 of the replicating-martingale paper. Give it a fresh
    sample of drivers: on the training sample, a proxy that overfits looks better than it is.

    Args:
        density_norm: the L2 norm of `dP/dQ`, if the error is wanted under another measure `P`
            than the one that the drivers are drawn from. It is at least 1.
    """
    require(density_norm >= 1, f"The norm of a density is at least 1; got {density_norm}.")
    return 2 * density_norm * _root_mean_square(as_pytree(proxy), sample)


@spreading_jit
def _root_mean_square(proxy: Any, sample: Sample) -> Float[Array, "*outputs"]:
    misses = map_rows(proxy, sample.x) - sample.y
    return jnp.sqrt(mean_of(misses**2, probabilities(sample)))


def _regression(
    fit: Fit,
    inputs: Literal["state", "drivers"],
    samples: int,
    level: float,
    outer: int,
    drivers: Drivers,
    outer_drivers: Drivers,
    stretch: float = 0.0,
) -> Estimator:
    require_fit(fit)
    require_stretch(stretch)
    level = require_tail(outer, level)
    require_count(samples, "samples", minimum=2)
    derivatives = bool(getattr(fit, "uses_derivatives", False))

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem = require_problem(problem)
        sample_key, fit_key, outer_key = jax.random.split(key, 3)
        sample = simulate(
            sample_key,
            problem,
            samples,
            inputs=inputs,
            derivatives=derivatives,
            drivers=drivers,
            stretch=stretch,
        )
        proxy = fit(fit_key, sample)
        risk = measure(
            outer_key,
            problem,
            proxy,
            inputs=inputs,
            level=level,
            outer=outer,
            outer_drivers=outer_drivers,
        )
        spent = samples * problem.cost
        diagnostics = risk.diagnostics | {"gradient_evaluations": spent * derivatives}
        return replace(risk, evaluations=spent, diagnostics=diagnostics)

    return at_level(estimator, level)
