"""Going where a pilot's proxy puts the tail: by importance sampling, or by choosing rows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import require, require_count
from ..._internal._keys import split
from ..._internal._warnings import held_warnings
from ...core._estimator import estimating
from ...core._laws import Mixture, mixed
from ...core._problem import Problem, require_normal_drivers, require_problem
from ...core._proxy import Fit, require_fit
from ...core._risk import Estimator, Risk, outline, require_proxy
from ...core._sample import Sample, Sampler, concatenate, with_effort
from ...proxies import relu
from ...proxies.transforms._best_of import selected
from ...sampling._problem_transforms import tail_mixture, tilt
from ...sampling._samplers import (
    drawn,
    from_pool,
    require_closed_form,
    require_sampler,
    wrap_sampler,
)
from ...sampling._scenarios import require_levels, require_tail
from ..methods._regression import regress_later
from ..methods._value import ProxyValue, inputs_of_sample

# A pilot only has to find the tail roughly, so it is small, and its fit stops early.
_LEAST_PILOT, _PILOT_SAMPLES, _MOST_PILOT_ROWS, _PILOT_EFFORT = 128, 2_048, 8_192, 0.125


def importance_sampled(
    estimator: Estimator,
    shift: Float[ArrayLike, "*components_outer"] | Mixture | None = None,
    *,
    train: bool = True,
    measure: bool = True,
    defensive: float = 0.1,
    pilot: Estimator | None = None,
    level: float | None = None,
) -> Estimator:
    """Run an estimator with its outer drivers shifted to the tail, and weighted back.

    It works with nested, regress-now and regress-later alike. `diagnostics["tail_effective_size"]`
    is the number of unweighted tail scenarios that would be as good; a warning says when it is
    small. Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural Networks*.

    Where the problem has a tilt already, half the scenarios keep it. No pilot is paid for an
    estimator that finds the tail by itself, as `rmjax.estimate` does: it runs as it is.

    Args:
        shift: as in `rmjax.tilt`, for instance from `rmjax.monotone_shift`. By default
            `rmjax.tail_mixture` finds it on the pilot's proxy, and `diagnostics["shift"]` holds it.
        train, measure, defensive: as in `rmjax.tilt`.
        pilot: a cheap regression estimator, whose evaluations are added to the result's. By
            default, regress-later with a small network on 2,048 samples, or on half the
            estimator's own if that is less. `rmjax.within_budget` keeps both to one budget.
        level: the level of the tail that the automatic shift aims at. By default it is the
            estimator's own, or 0.99 for one that JAX cannot trace.

    >>> import jax, rmjax
    >>> estimator = rmjax.importance_sampled(rmjax.nested(outer=1_000, inner=1_000), shift=[-2.5])
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("put"))
    >>> int(risk.diagnostics["tail_effective_size"]) > 100  # 10 without the shift
    True
    """
    require(0 <= defensive < 1, f"defensive must lie in [0, 1); got {defensive}.")
    require(train or measure, "With train and measure both false, nothing would be shifted.")
    require(
        shift is None or pilot is None, "A pilot serves to find a shift: give one or the other."
    )
    if level is not None:
        level = require_tail(1, level)

    @estimating
    def sampled(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        require_normal_drivers(require_problem(problem), "importance_sampled")
        chosen, spent = shift, 0
        if chosen is None:
            planned = outline(estimator, key, problem)
            if planned is not None and "pool" in planned.diagnostics:
                return estimator(key, problem)
            aim = level or (0.99 if planned is None else planned.level)
            if pilot is not None:
                require_proxy(pilot, key, problem, "The pilot")
            pilot_key, search_key, key = split(key, 3)
            with held_warnings():  # a rough pilot costs efficiency, never correctness
                rough = (pilot or _default_pilot(aim, planned, problem))(pilot_key, problem)
            if rough.conditional_value is None:
                raise TypeError("The pilot must fit a proxy: use regress_now or regress_later.")
            chosen = tail_mixture(search_key, problem, rough.conditional_value, level=aim)
            spent = rough.evaluations
        tilted = tilt(problem, chosen, defensive=defensive, train=train, measure=measure)
        both = {
            stage: mixed((law, 0.5), (tilted.tilts[stage], 0.5))
            for stage, law in problem.tilts.items()
            if law is not tilted.tilts[stage]
        }
        risk = estimator(key, replace(tilted, tilts=tilted.tilts | both))
        found = {"shift": chosen} if shift is None else {}
        return replace(
            risk, evaluations=risk.evaluations + spent, diagnostics=risk.diagnostics | found
        )

    return sampled


def _default_pilot(level: float, planned: Risk | None, problem: Problem) -> Estimator:
    half = _PILOT_SAMPLES if planned is None else planned.evaluations // problem.cost // 2
    samples = int(np.clip(half, _LEAST_PILOT, _PILOT_SAMPLES))
    fit = relu(width=32, skip=True, rounded=True, iterations=100)
    return regress_later(fit, samples=samples, level=level, outer=1_024)


def tail_focused(
    sampler: Sampler, fit: Fit, *, level: float | Sequence[float] = 0.99, pilot: float = 1 / 3
) -> Sampler:
    """Draw a pilot, fit it, and draw the other rows where that fit puts the tail.

    The later rows are `from_pool` by the pilot's conditional value, without weights, so that a fit
    to them is most exact in the tail. The result holds all the rows.

    Args:
        fit: the fit that is used on the pilot. It may stop at an eighth of its usual work.
        level: the level whose tail is wanted, or several levels.
        pilot: the pilot's share of the rows. It has at most 8,192.
    """
    require_sampler(sampler)
    require_fit(fit)
    levels = require_levels(level)
    require(0 < pilot < 1, f"pilot must be a share strictly between 0 and 1; got {pilot}.")

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        n = require_count(n, "The number of rows, to leave some for a pilot,", 12)
        require_closed_form(fit, sampler, problem)
        pilot_key, fit_key, key = split(key, 3)
        count = int(np.clip(round(pilot * n), 4, min(n - 1, _MOST_PILOT_ROWS)))
        first = drawn(sampler, pilot_key, problem, count)
        with held_warnings():  # a rough pilot costs efficiency, never correctness
            proxy = selected(fit, fit_key, with_effort(first, _PILOT_EFFORT)).proxy
        value = ProxyValue(problem, proxy, inputs_of_sample(first, problem))
        rest = from_pool(sampler, value, level=levels, weighted=False)(key, problem, n - count)
        return concatenate([first, rest])

    return wrap_sampler("rmjax.tail_focused", sampler, run)
