"""A proxy's risk, corrected by fresh losses, with standard errors and an interval."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import is_traced, require, require_count
from ..._internal._keys import fold_in, split
from ..._internal._steps import light_step, on_device, taken
from ...core._other_measures import Measure, require_measures
from ...core._problem import Problem, driver_dtype, outer_size, require_problem
from ...core._risk import FIGURES, Risk, with_verdicts
from ...sampling._pool import Pool, tail_chances, tails_of
from ...sampling._scenarios import given_scenarios, require_levels
from ...sampling._shift_search import block_rows, find_pool
from ...sampling._simulate import checked_directions, free_inputs
from ._any_measure import Evidence, with_measures
from ._bounds import bounds
from ._corrections import Corrections, corrections
from ._residuals import Draws, Fresh, Residuals, draw_residuals, replicate_sizes
from ._tally import Measured, measure_pool
from ._value import value_of

MINIMUM_SAMPLES = 50
KEYED_SCENARIOS = 8  # for each sample
_SHARES = 0.45, 0.15  # of the fresh losses: inside the tail, and near its edge
_PRECISION = 0.01  # the pool's own relative error, times the root of the number of samples
_POOL_NUMBERS = 2**19  # the most drivers in the pool, over that root
_MOST_SCENARIOS = 2**23
_DOUBTFUL = 0.05  # a standard error above this share of the capital is warned of


def verify(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    samples: int,
    stretch_along: Float[ArrayLike, "count dimension"] | None = None,
    levels: Sequence[float] = (),
    measures: Mapping[str, Measure] | None = None,
) -> Risk:
    """Check a proxy's risk on fresh losses: correct its bias, and say how wrong it may still be.

    The proxy is measured on a pool of outer scenarios, which cost no call of `inner`, and the fresh
    losses are drawn mostly in that pool's tail. The mean, VaR and ES then move by the mean residual
    overall, near the VaR and in the tail. A correction that is mostly noise is shrunk.

    `standard_errors` estimate the errors that remain. `interval` is for the ES, and rests on two
    bounds that hold however bad the proxy is; a bad proxy makes it wide. Both come from the central
    limit theorem, so a loss too rare to show in the samples is not covered.

    `diagnostics` gains the figures before the correction (`"proxy_mean"`, `"proxy_shortfall"`), the
    pool's size (`"scenarios"`), and the inner paths per scenario (`"interval_inner"`). `losses` and
    `conditional_value` stay the proxy's own; `losses` are those of the pool's first block.

    Args:
        key: one that the proxy was not fitted with.
        samples: the most calls of `inner`, each of which counts as `problem.cost` evaluations.
            They are spent in 8 to 15 replicates, each a power of two.
        risk: any with a `conditional_value`, which may be your own function of the outer drivers.
        stretch_along: directions in which to stretch the inner drivers, as in `rmjax.simulate`.
            By default, the gradients of a proxy that reads them.
        levels: further levels to measure, for `risk.levels`. They share the samples.
        measures: by name, further functions `f(losses, weights)`, for `risk.measures`.
    """
    value = value_of(risk, problem := require_problem(problem))
    require_count(samples, "samples", MINIMUM_SAMPLES)
    measures = require_measures(measures)
    pool_key, key = split(fold_in(key, 1))
    levels, size = require_levels([risk.level, *levels]), outer_size(problem)
    along, dtype = checked_directions(problem, stretch_along), driver_dtype(problem)
    along, tails = None if along is None else taken(along, np.s_[:, size:]), tails_of(levels, dtype)
    pool, source = find_pool(
        pool_key, problem, value.on_rows, levels, block_rows(problem, samples // 2)
    )
    chances = tail_chances(pool, tails, *on_device(_SHARES, dtype))
    draws, inner = draw_residuals(key, problem, value, pool, chances, samples, along)
    replicates, rows = replicate_sizes(samples)
    count, inputs = on_device((np.int32(replicates), float(free_inputs(problem))), dtype)
    fresh, shifts, unit, wanted = _corrected(pool, draws, inner, count, inputs, tails)

    most = min(_POOL_NUMBERS * samples**0.5 / (size + 12), _MOST_SCENARIOS)
    if problem.keyed:  # its scenarios are independent, and so more of them gain less
        most = min(most, max(KEYED_SCENARIOS * samples, 2**17))
    limits = on_device((_PRECISION / samples**0.5, np.int32(max(most / len(pool.z), 1))), dtype)
    measured = measure_pool(pool, source, value.on_rows, tails, wanted, *limits)
    found = _figures(pool, fresh, shifts, unit, tails, measured, *value.today(dtype))
    risk = replace(risk, evaluations=risk.evaluations + replicates * rows * problem.cost)
    risk = reported(problem, risk, found, levels, measured, interval_inner=inner)
    if measures:
        evidence = Evidence(pool, pool, *_in_units_of_loss(fresh, unit, replicates))
        risk = with_measures(risk, measures, evidence, source, value.on_rows)
    return risk


def reported(
    problem: Problem,
    risk: Risk,
    figures: tuple[Any, ...],
    levels: list[float],
    measured: Measured,
    **details: Any,
) -> Risk:
    """A proxy's risk with the figures of `fields_of` in place of its own. It warns of doubts."""
    found, losses, ratios, valid = figures
    require(
        valid,
        "The shortfall's bounds are not finite. Either the level is too close to 0 for a tail, or"
        " the losses overflow: rescale them, or use float64.",
    )
    risks = [
        Risk(**x, level=level, evaluations=risk.evaluations)
        for x, level in zip(found, levels, strict=True)
    ]
    scenarios = measured.scenarios if is_traced(measured) else int(measured.scenarios)
    own = details | {"scenarios": scenarios}
    whole = replace(
        risks[0],
        proxy=risk.proxy,
        conditional_value=risk.conditional_value,
        losses=losses,
        likelihood_ratios=ratios if problem._given is None else given_scenarios(problem)[1],
        levels={each.level: each for each in risks} if len(risks) > 1 else {},
        diagnostics=risk.diagnostics | risks[0].diagnostics | own,
        verdicts=risk.verdicts,
    )
    return with_verdicts(whole, **risks[0].verdicts)


@light_step
def _in_units_of_loss(fresh: Residuals, unit: Array, replicates: int) -> tuple[Fresh, Array]:
    """The replicates that are not padding, and the deviations of their noise."""
    rows = Fresh(fresh.ranks, fresh.ratios, unit * fresh.means), unit * jnp.sqrt(fresh.variances)
    return taken(rows, slice(replicates))


def _standardised(pool: Pool, draws: Draws) -> tuple[Pool, Float[Array, ""]]:
    """The pool about its mean, in a unit in which no square of a value or a residual overflows."""
    values = pool.values - pool.mean
    sizes = jnp.sum(pool.masses * jnp.abs(values)), jnp.max(jnp.abs(draws.losses - draws.controls))
    unit = jnp.maximum(sum(sizes), jnp.finfo(values.dtype).tiny ** 0.9)
    return pool._replace(values=values / unit), unit


@light_step
def _corrected(
    pool: Pool, draws: Draws, inner: Array, replicates: Array, inputs: Array, tails: Array
) -> tuple[Residuals, Corrections, Float[Array, ""], Float[Array, "levels 3"]]:
    """The residuals and corrections, their unit, and the errors that the pool may then have."""
    pool, unit = _standardised(pool, draws)
    fresh = Residuals.of(draws, inner, replicates, unit)
    shifts = jax.vmap(lambda tail: corrections(pool, fresh, tail, inputs))(tails)
    return fresh, shifts, unit, 0.25 * unit * shifts.errors[:, np.array([3, 1, 3])]


@light_step
def _figures(
    pool: Pool,
    fresh: Residuals,
    shifts: Corrections,
    unit: Array,
    tails: Array,
    measured: Measured,
    today: Array,
    today_known: Array,
) -> tuple[list[dict[str, Any]], Array, Array, Array]:
    scaled = pool._replace(values=(pool.values - pool.mean) / unit)

    def at_level(shift: Corrections, tail: Array, own: Array, measuring: Array) -> tuple[Any, ...]:
        own = own.at[0].set(jnp.where(today_known, today, own[0]))
        rounding = 4 * jnp.finfo(own.dtype).eps * jnp.max(jnp.abs(own))
        measuring = jnp.hypot(measuring.at[0].multiply(~today_known), rounding)
        errors = jnp.hypot(unit * shift.errors, jnp.append(measuring, jnp.hypot(*measuring[::2])))
        margin = (2.4 * measuring[2] + 8 * rounding) / unit
        low, high = (
            own[2] + unit * x for x in bounds(scaled, fresh, tail, shift.amounts[1], margin)
        )
        return (
            own + unit * shift.amounts,
            errors,
            (low, high),
            own,
            unit * shift.missed > 0.4 * errors[3],
        )

    return fields_of(
        pool, tails, *jax.vmap(at_level)(shifts, tails, measured.figures, measured.errors)
    )


def fields_of(
    pool: Pool, tails: Array, *by_level: Any
) -> tuple[list[dict[str, Any]], Array, Array, Array]:
    """The fields of each level's `Risk`, the pool as it was drawn, and whether all is finite."""

    def fields(
        tail: Array, figures: Array, errors: Array, interval: Any, own: Array, missed: Array
    ) -> Any:
        (mean, var, es), (low, high) = figures, interval
        es, beyond = jnp.clip(es, low, high), pool.masses * (pool.membership(tail) > 0) / tail
        capital = jnp.abs(es - mean) + 1e-4 * jnp.abs(es)
        return {
            "mean": mean + 0 * es,
            "value_at_risk": jnp.minimum(var, es),
            "expected_shortfall": es,
            "interval": interval,
            "standard_errors": dict(zip(FIGURES, errors, strict=True)),
            "diagnostics": {
                "proxy_mean": own[0],
                "proxy_shortfall": own[2],
                "tail_effective_size": jnp.sum(beyond) ** 2 / jnp.sum(beyond**2),
            },
            "verdicts": {
                "missed": missed,
                "rough": errors[3] > _DOUBTFUL * capital,
                "unconfirmed": high - low > capital,
            },
        }

    found, ranked = jax.vmap(fields)(tails, *by_level), jnp.column_stack([pool.values, pool.masses])
    drawn = jnp.zeros_like(ranked).at[pool.order].set(ranked)
    valid = jnp.all(jnp.isfinite(jnp.stack([found["expected_shortfall"], *found["interval"]])))
    return (
        [taken(found, i) for i in range(len(tails))],
        drawn[:, 0],
        drawn[:, 1] * len(drawn),
        valid,
    )
