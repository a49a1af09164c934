"""Regress-now and regress-later: fit a proxy to simulated losses, then measure the proxy."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import average, matmul, power_of_two, replace
from ..._internal._batching import batch_map
from ..._internal._blocks import map_blocks
from ..._internal._checks import (
    Valid,
    is_traced,
    require,
    require_choice,
    require_count,
    with_verdicts,
)
from ..._internal._keys import split
from ..._internal._steps import cond
from ..._internal._tracing import as_pytree
from ...core._estimator import estimating
from ...core._numpy_models import resumable
from ...core._problem import (
    Problem,
    Stage,
    driver_dtype,
    given_count,
    outer_size,
    require_problem,
    with_design,
)
from ...core._proxy import Fit, Proxy, abilities_of, as_proxy, cost_of, no_closed_form, require_fit
from ...core._risk import Estimator, Risk, summarise
from ...core._sample import Sample, Sampler, probabilities
from ...proxies.transforms._best_of import Selection, selected
from ...sampling._drivers import Drivers, pseudo_random, sobol
from ...sampling._evaluate import IS_NUMPY
from ...sampling._samplers import drawn, require_closed_form, require_sampler
from ...sampling._scenarios import (
    Ratios,
    draw_scenarios,
    given_scenarios,
    require_tail,
    warn_of_thin_tail,
)
from ...sampling._simulate import require_stretch, simulate
from ._value import ProxyValue, inputs_of_sample

OUTER = 2**18  # Sobol scenarios, whose error is then far below that of any proxy
_BLOCK_NUMBERS = 2**25  # the most outer drivers that are held at once
_NO_DRIVERS = (
    "This regresses on the outer drivers, and given scenarios have none. Use rmjax.estimate,"
    " regress-now, or a fit in the state such as proxies.in_state(fit)."
)


def regress(
    fit: Fit,
    sampler: Sampler,
    *,
    samples: int,
    level: float = 0.99,
    outer: int = OUTER,
    outer_drivers: Drivers = sobol,
    quiet: bool = False,
) -> Estimator:
    """Draw a sample, fit a proxy to it, and measure the proxy.

    This is regress-later if the sampler gives drivers, and regress-now if it gives states.
    `diagnostics` has `"gradient_evaluations"`, `"used_derivatives"` and any `"objection"` to them,
    of which it also warns. With `proxies.best_of` it has the chosen `"fit"` and every candidate's
    `"held_out_errors"`, and `risk.proxy` is the best proxy of the drivers if there is one. Under
    `jit`, `"fit"` is that candidate's place among them, and `verdicts` stand for the objection.

    Args:
        samples: the rows to ask of the sampler.
        outer, outer_drivers: the scenarios on which the proxy is measured, as in `regress_now`.
        quiet: note an objection to the derivatives only in `diagnostics`.

    >>> import jax, rmjax
    >>> fit = rmjax.proxies.polynomial(degree=4)
    >>> rows = rmjax.tail_focused(rmjax.sampler(), fit)
    >>> estimator = rmjax.regress(fit, rows, samples=900)
    >>> estimator(jax.random.key(0), rmjax.problems.get("put")).evaluations
    900
    """
    require_fit(fit)
    require_sampler(sampler)
    outer, level = require_count(outer, "outer"), require_tail(outer, level)
    samples = require_count(samples, "samples", minimum=2)

    @estimating
    @resumable
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        require_closed_form(fit, sampler, require_problem(problem))
        sample_key, fit_key, outer_key = split(key, 3)
        sample = drawn(sampler, sample_key, problem, samples)
        choice = selected(fit, fit_key, sample)
        risk = measure(
            outer_key,
            problem,
            choice.proxy,
            inputs=inputs_of_sample(sample, problem),
            level=level,
            outer=outer,
            outer_drivers=outer_drivers,
            sample=sample,
        )
        diagnostics, refused = _fit_diagnostics(choice, sample)
        risk = replace(
            risk, proxy=as_pytree(choice.shown), diagnostics=risk.diagnostics | diagnostics
        )
        risk = with_verdicts(risk, derivatives_refused=refused & (not quiet))
        if is_traced(risk):  # text cannot leave a traced function
            del risk.diagnostics["objection"]
        return risk

    return estimator


def _fit_diagnostics(choice: Selection, sample: Sample) -> tuple[dict[str, object], Valid]:
    """A fit's diagnostics, and whether it went without derivatives that were asked for."""
    report = choice.proxy.report if isinstance(choice.proxy, Proxy) else None
    used = sample.dydx is not None if report is None else report.used_derivatives
    refused: Valid = sample.origin.objection not in (None, IS_NUMPY)
    if sample.derivative_weights is not None and is_traced(sample.derivative_weights):
        refused = ~jnp.any(sample.derivative_weights > 0)
    diagnostics: dict[str, object] = {
        "used_derivatives": used,
        "objection": sample.origin.objection,
    }
    if sample.origin.scenarios:
        diagnostics["pool"] = sample.origin.scenarios
    if choice.names:
        errors = dict(
            zip(choice.names, () if choice.errors is None else choice.errors, strict=False)
        )
        diagnostics |= {"fit": choice.best, "held_out_errors": errors}
        if not is_traced(sample):  # a candidate that was not tried has an infinite error
            tried = {name: float(x) for name, x in errors.items() if float(x) < np.inf}
            diagnostics |= {"fit": choice.names[choice.best], "held_out_errors": tried}
    return diagnostics, refused & (used ^ True)  # `not used`, for a bool or a traced array


def regress_now(
    fit: Fit,
    *,
    samples: int,
    level: float = 0.99,
    outer: int = OUTER,
    drivers: Drivers = pseudo_random,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Least-squares Monte Carlo: regress single losses on the state, and take the proxy for `L`.

    The fit minimises `mean (proxy(state) - loss)^2`, whose best solution is `L`.

    The proxy takes the state, flattened. Any fit will do, but its labels are as noisy as the loss.

    Args:
        fit: any fit, such as `proxies.polynomial()`.
        samples: the number of training rows, each of which costs one call of `inner`.
        outer: the number of scenarios on which the proxy is measured. They cost no call of `inner`.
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
    if not abilities_of(fit).closed_form:
        raise TypeError(no_closed_form(abilities_of(fit).name))
    return _regression(fit, "drivers", samples, level, outer, drivers, outer_drivers, stretch)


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
    require_stretch(stretch)
    derivatives, reads_state = abilities_of(fit).uses_derivatives, abilities_of(fit).reads_state

    def rows(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        if reads_state:  # a sample of drivers keeps its states only if it is given a design
            problem = with_design(problem)
        elif inputs == "drivers" and given_count(problem):
            raise TypeError(_NO_DRIVERS)
        return simulate(
            key,
            problem,
            n,
            inputs=inputs,
            derivatives=derivatives,
            drivers=drivers,
            stretch=stretch,
        )

    return regress(
        fit, rows, samples=samples, level=level, outer=outer, outer_drivers=outer_drivers
    )


@estimating
def measure(
    key: PRNGKeyArray,
    problem: Problem,
    proxy: Proxy,
    *,
    inputs: Literal["state", "drivers"],
    level: float = 0.99,
    outer: int = OUTER,
    outer_drivers: Drivers = sobol,
    sample: Sample | None = None,
) -> Risk:
    """The risk that a fitted proxy implies: the last step of both regression estimators.

    It makes no call of `inner`, so one proxy can be measured again at any level. The result's
    `evaluations` are those of the sample that the proxy was fitted to.

    Args:
        inputs: what the proxy was fitted to, as in `rmjax.simulate`. A proxy of the state may be
            any function of the flattened state.
        sample: what the proxy was fitted to. Only a function that no fit of rmjax's returned needs
            it, since such a function does not know its cost.
    """
    problem = require_problem(problem)
    require_choice(inputs, "inputs", ("state", "drivers"))
    outer = require_count(outer, "outer")
    level, given = require_tail(outer, level), given_count(problem)
    warn_of_thin_tail(given or outer, level, "measure" in problem.tilts)
    value = ProxyValue(problem, proxy, inputs)
    if given and value.problem is None:
        raise TypeError(_NO_DRIVERS)

    def values(stage: Stage) -> tuple[Float[Array, " outer"], Ratios]:
        def block(numbers: Int[Array, " n"]) -> tuple[Float[Array, " n"], Ratios]:
            z, ratios = draw_scenarios(key, problem, len(numbers), outer_drivers, stage, numbers[0])
            return value.on_rows(z), ratios

        if given:
            z, ratios = given_scenarios(problem)
            return value.on_rows(z), ratios
        size = max(power_of_two(_BLOCK_NUMBERS / outer_size(problem)), 64)
        return map_blocks(block, np.arange(outer, dtype=np.int32), size, "Valuing")

    losses, ratios = values("measure")

    def scenarios_mean() -> Float[Array, ""]:
        """Tilted scenarios say little about the middle, so plain ones then give the mean."""
        return average(losses, ratios) if given or ratios is None else average(values("plain")[0])

    today, is_known = value.today(driver_dtype(problem))
    spent, gradients = cost_of(proxy if sample is None else sample)
    risk = summarise(
        losses,
        ratios,
        level,
        mean=cond(is_known, lambda: today, scenarios_mean),
        evaluations=spent,
        proxy=as_pytree(proxy),
        conditional_value=value,
        diagnostics={"gradient_evaluations": gradients},
    )
    return replace(risk, state_value=value.of_states())  # the constructor would make it at once


def error_bound(proxy: Proxy, sample: Sample, *, density_norm: float = 1.0) -> Float[Array, ""]:
    """A bound on the error of a replicating martingale, over all its dates.

    It is `2 * density_norm * RMS(proxy(x) - y)`, which bounds `E[max_t |V_t - proxy's V_t|]`.

    This is Doob's inequality, equation 4 of the replicating-martingale paper. Give it a fresh
    sample of drivers: on the training sample, a proxy that overfits looks better than it is.

    Args:
        density_norm: the L2 norm of `dP/dQ`, if the error is wanted under another measure `P`
            than the one that the drivers are drawn from. It is at least 1.
    """
    require(density_norm >= 1, f"The norm of a density is at least 1; got {density_norm}.")
    misses = batch_map(as_proxy(proxy, sample.x.shape[1], sample.x.dtype), sample.x) - sample.y
    return 2 * density_norm * jnp.sqrt(matmul(probabilities(sample), misses**2))
