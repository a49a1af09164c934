"""The recommended estimator: a composition of the others' parts, with nothing to tune."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import proxies
from .._internal._arrays import replace
from .._internal._checks import FitWarning, is_traced, require_count, warn_if
from ..core._problem import Problem, outer_size, require_problem
from ..core._proxy import Fit
from ..core._risk import Risk
from ..core._sample import Sample, concatenate
from ..sampling._derivative_test import derivative_test
from ..sampling._drivers import pseudo_random, sobol
from ..sampling._problem_transforms import tilt
from ..sampling._scenarios import require_tail
from ..sampling._shifts import COMPONENTS, tail_mixture
from ..sampling._simulate import DerivativeError, simulate
from .methods._regression import SLOPE_POINTS, ProxyValue, error_bound
from .methods._stages import two_stage
from .steps._budget import needs_stages, ranking_fit, stage_sizes
from .steps._outliers import tamed, with_outliers
from .steps._verify import verify

_MINIMUM_BUDGET = 200
_BATCH = 4_096  # the most rows in each of the three training batches
_SOBOL_DIMENSIONS = 2_000
_SIGNIFICANCE = 1e-5
_WIDTH = 64
_FACTORS = 48
_HANDICAP = 1.25  # how much better than the first candidate another must be


def estimate(
    key: PRNGKeyArray, problem: Problem, *, budget: int = 10_000, level: float = 0.99
) -> Risk:
    """A problem's risk, with a 95% interval for its ES, from at most `budget` calls of `inner`.

    1. A quarter of the budget draws a Sobol pilot with pathwise derivatives, which
       `derivative_test` checks. If the payoff jumps or cannot be differentiated, a warning says so
       and only values are used.
    2. Replicating martingales are fitted to the pilot: a network and a polynomial on values and
       derivatives, and a network on values alone.
    3. Half of the budget is drawn toward the first one's tail (`tail_mixture`), and stretched along
       its gradients. The fit that predicts those rows best is fitted again to all the rows.
    4. `verify` spends the rest on fresh losses, for the interval and to correct the estimate.

    Rows with an extreme loss or gradient are weighted down in training, and later draws are
    stretched toward them, so that step 4 restores their share.

    Training stops growing at 12,288 rows, and the rest of a larger budget goes to step 4. A call
    with its gradient counts as one evaluation. `diagnostics` has `"gradient_evaluations"`,
    `"used_derivatives"`, any `"objection"` to them, the chosen `"fit"`, and every candidate's
    `"held_out_errors"`. It chooses its own sampling, and so sets aside a problem's tilt.

    A problem of over 20,000 drivers that are `shared`, such as `gmwb`, goes to `two_stage` instead,
    with a regression as its proxy. It then has no interval, and needs a budget of millions.

    It makes its choices in Python, so it compiles its parts and cannot itself be traced. For a
    transformation such as `repeat`, `functools.partial(estimate, budget=...)` is an estimator.
    """
    problem = require_problem(problem)
    level = require_tail(1, level)
    calls = require_count(budget, "budget", _MINIMUM_BUDGET * problem.cost) // problem.cost
    if is_traced((key, problem)):
        raise TypeError(
            "rmjax.estimate makes choices from its data, so it cannot run under jit, vmap or grad."
            " It compiles its own parts; for derivatives, use rmjax.sensitivities."
        )
    problem, size = replace(problem, _tilts={}), problem.dimension
    if needs_stages(problem):
        sizes = stage_sizes(problem, calls, level)
        return two_stage(ranking_fit(problem, sizes["outer"]), level=level, **sizes)(key, problem)
    batch, keys = min(calls // 4, _BATCH), iter(jax.random.split(key, 8))
    options: dict[str, Any] = {"inputs": "drivers"}
    options["drivers"] = sobol if size <= _SOBOL_DIMENSIONS else pseudo_random

    def draw(shifts: Any, shares: Any, along: Any, derivatives: bool) -> tuple[Sample, str | None]:
        """One batch, and the objection to its derivatives if there is one."""
        source = tilt(problem, shifts, shares=shares, defensive=0.5, measure=False)
        arguments = next(keys), source, batch
        try:
            sample = simulate(*arguments, derivatives=derivatives, stretch_along=along, **options)
        except DerivativeError as error:
            return error.values or simulate(
                *arguments, stretch_along=along, **options
            ), error.reason
        flat = derivatives and not np.any(sample.dydx) and np.ptp(np.asarray(sample.y)) > 0
        return sample, "they are all zero though the payoff varies, so it jumps" if flat else None

    # Zero shifts and stretches move nothing, and let all three batches share their compiled code.
    still = np.zeros((COMPONENTS, outer_size(problem))), np.ones(COMPONENTS)
    pilot, objection = draw(*still, np.zeros((SLOPE_POINTS, size)), derivatives=True)
    if objection is None and derivative_test(pilot) < _SIGNIFICANCE:
        objection = "they fail the identity E[y z] = E[dy/dz], so the payoff seems to jump"

    with warnings.catch_warnings():  # fresh samples judge the fits better than their reports can
        warnings.simplefilter("ignore", FitWarning)
        fit_key, search_key = jax.random.split(next(keys))
        candidates = _candidates(size, batch, objection is None, iterations=100)
        calm_pilot = tamed(pilot)
        rough = {name: fit(fit_key, calm_pilot) for name, fit in candidates.items()}
        first = ProxyValue(problem, next(iter(rough.values())), "drivers")
        focus = (
            *tail_mixture(search_key, problem, first, level=level),
            with_outliers(first.slopes(next(keys), pilot.x.dtype), pilot),
        )
        later, objections = zip(
            *(draw(*focus, pilot.dydx is not None) for _ in range(2)), strict=True
        )
        objection = next(filter(None, (objection, *objections)), None)

        candidates = _candidates(size, batch, objection is None, iterations=500)
        held_out = concatenate(later)
        calm_held_out = tamed(held_out)
        errors = {
            name: float(error_bound(rough[name], calm_held_out)) / 2
            for name in candidates
            if name in rough
        }
        choice = min(
            errors, key=lambda name: errors[name] * (1 if name == next(iter(errors)) else _HANDICAP)
        )
        rows = concatenate([pilot, held_out])
        calm_rows = tamed(rows)
        proxy = candidates[choice](fit_key, calm_rows)

    warn_if(objection, f"The payoff's derivatives were not used: {objection}.")
    with_gradient = sum(len(part.y) for part in (pilot, *later) if part.dydx is not None)
    diagnostics = {
        "fit": choice,
        "held_out_errors": errors,
        "used_derivatives": choice.startswith("differential"),
        "objection": objection,
        "gradient_evaluations": with_gradient * problem.cost,
    }
    value, unknown = ProxyValue(problem, proxy, "drivers"), jnp.full((), jnp.nan)
    fields: dict[str, Any] = {
        "proxy": proxy,
        "conditional_value": value,
        "diagnostics": diagnostics,
    }
    risk = Risk(
        value.today(pilot.x.dtype), unknown, unknown, level, 3 * batch * problem.cost, **fields
    )
    along = (
        None if calm_rows is rows else with_outliers(value.slopes(search_key, rows.x.dtype), rows)
    )
    return verify(next(keys), problem, risk, samples=calls - 3 * batch, stretch_along=along)


def _candidates(size: int, rows: int, derivatives: bool, iterations: int) -> dict[str, Fit]:
    """Fits for `size` drivers, the likeliest first."""
    network = proxies.relu(
        width=_WIDTH, skip=True, rounded=True, iterations=iterations, tolerance=1e-4
    )
    terms = min(rows * (1 + size * derivatives) // 2, 500)
    degree = max(k for k in range(1, 7) if k == 1 or math.comb(size + k, k) <= terms)
    polynomial = proxies.polynomial(degree=degree, max_terms=size + 500)
    if not derivatives:
        return {"network": network, "polynomial": polynomial}

    def differential(fit: Fit) -> Fit:
        return proxies.differential(fit, derivatives=0.3, per_input=False)

    twin = differential(network)
    fits = {
        "differential network": proxies.differential_pca(twin, components=_FACTORS)
        if size > 64
        else twin
    }
    if degree > 1:
        fits["differential polynomial"] = differential(polynomial)
    return fits | {"network": network}
