"""Nested simulation with a metamodel: Wirjanto, Feng and Li, *Cutting Through the Noise*."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ... import proxies
from ..._internal._arrays import (
    as_float,
    average,
    joined,
    on_device,
    on_host,
    replace,
    resized,
    safe_sqrt,
    take_rows,
)
from ..._internal._checks import (
    is_traced,
    poison,
    require,
    require_count,
    require_finite,
    warn_if,
    with_verdicts,
)
from ..._internal._keys import split
from ..._internal._steps import step
from ..._internal._tracing import as_pytree
from ...core._estimator import estimating
from ...core._measures import FIGURES, value_at_risk
from ...core._numpy_models import resumable
from ...core._problem import Problem, require_problem
from ...core._proxy import Fit, Proxy, abilities_of, as_proxy, require_fit
from ...core._risk import Estimator, Risk, define_verdict, summarise
from ...core._sample import Sample
from ...proxies._fit import predict
from ...sampling._drivers import Drivers, is_independent, pseudo_random
from ...sampling._evaluate import InnerPaths, inner_means, state_size
from ...sampling._scenarios import (
    Scenarios,
    numbered_scenarios,
    require_tail,
    warn_of_draw,
    warn_of_thin_tail,
)
from ...sampling._simulate import sample_of_means
from ._value import ProxyValue

_SETTLED = 0.01  # the share of the tail that a further round may displace
_DOUBTFUL = 0.1  # the share of the last scenarios that may enter the tail without a warning
_BIN_ROWS, _MOST_BINS = 500, 50  # so that the variance in each bin is known to about 6%
_MOST_DRIVERS = 20_000  # beyond them, a regression on the drivers costs more than nesting

_TOO_NARROW = (
    "The last scenarios of the second stage still entered the tail, so the proxy has missed others"
    ' and the estimate is too low. Give two_stage a larger margin, margin="auto" or a better fit,'
    " or raise the budget."
)
_OVERFITTED = (
    "The restored values vary more than the true losses can, so the proxy has learned its labels'"
    " noise. Use a smaller proxy, or more inner paths."
)
define_verdict("narrow_margin", _TOO_NARROW)


class _Pilot(NamedTuple):
    """The first stage: its scenarios and inner means, the proxy, and its values there."""

    problem: Problem
    scenarios: Scenarios
    sample: Sample
    proxy: Proxy
    predictions: Float[Array, " outer"]
    next_key: PRNGKeyArray

    def risk(
        self, losses: Array, level: float, mean: Array, further_calls: int, **diagnostics: object
    ) -> Risk:
        risk = summarise(
            losses,
            self.scenarios.ratios,
            level,
            mean=mean,
            evaluations=self.sample.evaluations + further_calls * self.problem.cost,
            proxy=self.proxy,
            conditional_value=(value := ProxyValue(self.problem, self.proxy, "state")),
            diagnostics=diagnostics | {"gradient_evaluations": self.sample.gradient_evaluations},
        )
        return replace(risk, state_value=value.of_states())


def single_stage(
    fit: Fit,
    *,
    outer: int,
    pilot: int,
    level: float = 0.99,
    restore: bool = False,
    drivers: Drivers = pseudo_random,
) -> Estimator:
    """Fit a proxy to noisy inner means, and measure its values in the same scenarios.

    `risk.losses` then stands for the whole distribution, for any other measure, and
    `diagnostics["standard_deviation"]` is its spread. A regression shrinks toward the mean what it
    cannot explain, so tails tend to be too light, and there is no interval.

    This is Algorithm 3 of Wirjanto, Feng and Li, *Cutting Through the Noise*.

    Args:
        outer: the number of scenarios. With one key, they are the same as those of `nested`,
            `two_stage` and `scenarios`.
        pilot: the number of inner paths in each.
        restore: undo that shrinkage with `restore_spread`, at no further cost.

    >>> import jax, rmjax
    >>> estimator = rmjax.single_stage(rmjax.proxies.polynomial(), outer=2_000, pilot=10)
    >>> estimator(jax.random.key(0), rmjax.problems.get("put")).evaluations
    20000
    """
    outer, pilot, level = _require_pilot(fit, outer, pilot, level)
    require(
        not restore or (pilot > 1 and is_independent(drivers)),
        "restore measures the labels' noise, and needs two or more pseudo-random pilot paths.",
    )

    @estimating
    @resumable
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        first = _run_pilot(key, problem, fit, outer, pilot, level, drivers)
        losses = restore_spread(first.predictions, first.sample) if restore else first.predictions
        mean = average(losses, first.scenarios.ratios)
        spread = jnp.sqrt(average((losses - mean) ** 2, first.scenarios.ratios))
        return first.risk(losses, level, mean, 0, standard_deviation=spread)

    return estimator


def two_stage(
    fit: Fit,
    *,
    outer: int,
    pilot: int,
    inner: int,
    margin: float | Literal["auto"] = 0.05,
    level: float = 0.99,
    max_margin: float = 1.0,
    drivers: Drivers = pseudo_random,
    strict: bool = True,
) -> Estimator:
    """Let a proxy find the tail's scenarios, and simulate only those in full.

    A first stage fits the proxy to the means of `pilot` paths in every scenario. A second runs
    `inner` paths in those that the proxy ranks worst. This is Algorithm 2 of Wirjanto, Feng and Li,
    *Cutting Through the Noise*.

    The proxy only ranks: VaR and expected shortfall come from the second stage's losses, and the
    mean from the pilot's. Scenarios that it misses lower the estimate, and inner noise raises it,
    so there is no interval. It stops if the last scenarios that it tried still entered the tail.

    `diagnostics` has the `"margin"`, the `"budget_share"` against `nested(outer, inner)`, the
    `"refined"` scenarios' indices in the proxy's order, and the `"agreement"`: the share of the
    final tail that the proxy had placed there, which means little at a small margin. Elsewhere
    `risk.losses` holds the proxy's values, capped at the VaR.

    Args:
        outer: the number of scenarios.
        pilot: the number of inner paths in each of them, in the first stage.
        inner: the number of paths in each scenario of the second stage.
        margin: the second stage takes the worst `1 - level + margin` of the scenarios. `"auto"`
            starts from none, and goes on in rounds of a quarter more scenarios, until a round
            displaces at most 1% of the tail. Ranks that knew nothing would displace 20%.
        max_margin: the largest margin that `"auto"` may reach.
        strict: with False, an estimate that is known to be too low is returned with a warning, so
            that its error can be studied.

    >>> import jax, rmjax
    >>> fit = rmjax.proxies.polynomial()
    >>> estimator = rmjax.two_stage(fit, outer=2_000, pilot=10, inner=500, margin=0.05, level=0.95)
    >>> estimator(jax.random.key(0), rmjax.problems.get("put")).diagnostics["budget_share"]
    0.12
    """
    outer, pilot, level = _require_pilot(fit, outer, pilot, level)
    inner = require_count(inner, "inner")
    require(0 <= max_margin <= 1, f"max_margin must be a share in [0, 1]; got {max_margin}.")
    if margin != "auto" and (isinstance(margin, str) or not 0 <= margin <= level):
        raise ValueError(
            f'margin must be "auto" or a share of the scenarios from 0 to the level, {level}: below'
            f" 0 it cuts into the tail, and above it needs more than all of them. Got {margin!r}."
        )

    @estimating
    @resumable
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem = require_problem(problem)
        if is_traced((key, problem)) and (margin == "auto" or "measure" in problem.tilts):
            raise TypeError(
                'With margin="auto" or a tilt, the size of the second stage depends on the data, so'
                " two_stage cannot run under jit or vmap."
            )
        first = _run_pilot(key, problem, fit, outer, pilot, level, drivers)
        (states, ratios), paths = first.scenarios, InnerPaths(first.next_key, inner, drivers)
        ranking = _Ranking(jnp.argsort(-first.predictions), ratios, level)

        def simulate(index: Int[Array, " n"]) -> Float[Array, " n"]:
            return inner_means(problem, take_rows(states, index), paths, index).means

        if isinstance(margin, str):
            refined = _in_rounds(simulate, ranking, max_margin)
        else:
            refined = simulate(resized(ranking.order, ranking.reach(margin)))
        losses, diagnostics, goes_on = _merged(
            first.predictions, ranking, refined, ranking.reach(0)
        )
        mean, calls = average(first.sample.y, ratios), len(refined) * inner
        share = (outer * pilot + calls) / (outer * inner)
        risk = first.risk(losses, level, mean, calls, budget_share=share, **diagnostics)
        if strict:
            valid = require(~on_host(goes_on), _TOO_NARROW)
            risk = replace(risk, **{x: poison(valid, getattr(risk, x)) for x in FIGURES[1:3]})
        return with_verdicts(risk, narrow_margin=goes_on)

    return estimator


def _require_pilot(fit: Fit, outer: int, pilot: int, level: float) -> tuple[int, int, float]:
    require_fit(fit)
    outer = require_count(outer, "outer")
    level = require_tail(outer, level)
    pilot = require_count(pilot, "pilot")
    require(
        outer * (1 - level) > 1 - 1e-6,
        f"{outer:,} scenarios leave none in the tail beyond level {level}. Use more scenarios, or a"
        " lower level.",
    )
    return outer, pilot, level


def _run_pilot(
    key: PRNGKeyArray,
    problem: Problem,
    fit: Fit,
    outer: int,
    pilot: int,
    level: float,
    drivers: Drivers,
) -> _Pilot:
    problem = require_problem(problem)
    warn_of_thin_tail(outer, level, "measure" in problem.tilts)
    warn_of_draw(problem, outer)
    outer_key, key = split(key)
    paths_key, fit_key, next_key = split(key, 3)
    numbers = np.arange(outer, dtype=np.int32)
    scenarios = numbered_scenarios(outer_key, problem, outer, drivers, numbers)
    paths, derivatives = InnerPaths(paths_key, pilot, drivers), abilities_of(fit).uses_derivatives
    sample = sample_of_means(problem, scenarios.states, paths, derivatives)
    proxy = as_pytree(fit(fit_key, sample))
    values = predict(as_proxy(proxy, sample.x.shape[1], sample.x.dtype), sample.x)
    require_finite(values, "The proxy's values")
    return _Pilot(problem, scenarios, sample, proxy, on_device(values.reshape(outer)), next_key)  # type: ignore[arg-type]


class _Ranking(NamedTuple):
    """The scenarios from the worst down, as the proxy sees them."""

    order: Int[Array, " outer"]
    ratios: Float[Array, " outer"] | None
    level: float

    def reach(self, margin: float) -> int:
        """The scenarios that hold this much more than the tail, with the one at the VaR."""
        outer = len(self.order)
        mass = outer * (1 - self.level + margin) + (1e-6 if margin == 0 else -1e-6)
        if self.ratios is None:
            return min(max(math.ceil(mass), self.reach(0) if margin else 1), outer)
        held = np.cumsum(np.asarray(take_rows(self.ratios, self.order), float))
        return min(int(np.searchsorted(held, mass)) + 1, outer)

    def value_at_risk(self, refined: Float[Array, " n"]) -> Float[Array, ""]:
        """From the losses of the leading scenarios, with all the others taken to lie below."""
        losses = jnp.full(len(self.order), jnp.min(refined))
        losses = losses.at[self.order[: len(refined)]].set(refined)
        return value_at_risk(losses, self.level, likelihood_ratios=self.ratios)


@step
def _merged(
    predictions: Float[Array, " outer"], ranking: _Ranking, refined: Float[Array, " n"], least: int
) -> tuple[Float[Array, " outer"], dict[str, Array | float], Bool[Array, ""]]:
    """Both stages' losses in one vector, their diagnostics, and whether the tail goes further.

    Args:
        least: the scenarios that the tail itself holds.
    """
    outer, count = len(predictions), len(refined)
    chosen, var = ranking.order[:count], ranking.value_at_risk(refined)
    entered, last = refined > var, max((count - least) // 5, min(least // 10, 10), 1)
    doubtful = jnp.minimum(_DOUBTFUL, jnp.mean(entered) / 2)  # half of what chance would give
    held = count if ranking.ratios is None else jnp.sum(ranking.ratios[chosen])
    diagnostics = {
        "margin": held / outer - (1 - ranking.level),
        "agreement": 1 - _displaced(ranking, refined, least),
        "refined": chosen,
    }
    losses = jnp.minimum(predictions, var).at[chosen].set(refined)
    return losses, diagnostics, (count < outer) & (jnp.mean(entered[-last - 1 :]) > doubtful)


def _in_rounds(
    simulate: Callable[[Array], Array], ranking: _Ranking, max_margin: float
) -> Float[Array, " n"]:
    """Losses of the leading scenarios. Pieces are of one size, so that they compile once."""
    order = resized(ranking.order, ranking.reach(max_margin))
    piece, parts, before = -(-ranking.reach(0) // 4), list[Array](), 0
    while True:
        for _ in range(max(len(parts) // 4, 1) if parts else 4):
            if (start := len(parts) * piece) < len(order):
                parts.append(simulate(resized(take_rows(order, slice(start, None)), piece)))
        refined = take_rows(joined(parts), slice(len(order)))
        if len(refined) == len(order) or (
            before and _displaced(ranking, refined, before) <= _SETTLED
        ):
            return refined
        before = len(refined)


@step
def _displaced(ranking: _Ranking, refined: Float[Array, " n"], start: int) -> Float[Array, ""]:
    """The share of the tail that the proxy ranked at `start` or later."""
    entered = refined > ranking.value_at_risk(refined)
    return jnp.sum(entered[start:]) / jnp.maximum(jnp.sum(entered), 1)


def restore_spread(
    predictions: Float[ArrayLike, " n"], sample: Sample, *, strict: bool = True
) -> Float[Array, " n"]:
    """Values between a proxy's and its noisy labels, which vary as much as the true losses.

    A proxy's values vary too little, and noisy labels too much. Among rows of similar predictions,
    the residuals' variance less the labels' noise is what the proxy has missed, and each residual
    is scaled to that and added back. This is constrained Bayes estimation (Louis, *Estimating a
    Population of Parameter Values Using Bayes and Empirical Bayes Methods*). It improves measures
    of the distribution, and not the single values. It matches two moments, so it is less right
    where noise and misses differ in shape, as with very few inner paths. It cannot mend a proxy
    that has overfitted, and refuses one.

    Args:
        sample: from `inner_sample` with two or more inner paths, which gives it `noise`.
        strict: with False, the values of an overfitted proxy are returned with a warning.
    """
    values = as_float(predictions)
    if sample.noise is None or values.shape != sample.y.shape:
        raise ValueError(
            "restore_spread needs one prediction per label, and the labels' noise, which takes two"
            " or more inner paths."
        )
    require_finite(values, "predictions")
    restored = _restored(values, sample.y, sample.noise)
    total = jnp.var(sample.y)
    due = total - jnp.mean(sample.noise) + 4 * total * (2 / len(values)) ** 0.5
    is_overfitted = jnp.var(restored) > 1.02 * due
    if strict:
        return poison(require(~is_overfitted, _OVERFITTED), restored)
    warn_if(is_overfitted, _OVERFITTED)
    return restored


@step
def _restored(values: Array, labels: Array, noise: Array) -> Array:
    """Each residual is shrunk by the share of its bin's variance that is not noise."""
    count = len(values)
    bins = min(max(count // _BIN_ROWS, 1), _MOST_BINS)
    ranked = jnp.minimum(jnp.arange(count) // (count // bins), bins - 1)
    member = jnp.zeros_like(ranked).at[jnp.argsort(values)].set(ranked)

    def binned(x: Array) -> Array:
        sums, sizes = (jax.ops.segment_sum(part, member, bins) for part in (x, jnp.ones_like(x)))
        return (sums / sizes)[member]

    bias = binned(labels - values)
    residuals = labels - values - bias
    total = binned(residuals**2)
    return values + bias + safe_sqrt(1 - binned(noise) / jnp.where(total > 0, total, 1)) * residuals


def needs_stages(problem: Problem) -> bool:
    """Whether it is made for nested simulation, with too many drivers to regress on."""
    return problem.shared > 1 and problem.dimension > _MOST_DRIVERS


class StageSizes(TypedDict):
    """The arguments of `two_stage` that a budget decides."""

    outer: int
    pilot: int
    inner: int
    margin: float


def stage_sizes(
    problem: Problem,
    calls: int,
    level: float,
    pilot: int | None = None,
    inner: int | None = None,
    margin: float | None = None,
) -> StageSizes:
    """The sizes that are not given, with about half the calls in each stage."""
    long = needs_stages(problem)  # such a problem is noisy, and its proxy ranks less well
    if pilot is None:
        pilot = min(max(round(0.4 * calls ** (1 / 3)), 2), 100) if long else 2
    margin = min(0.1 if long else 0.03, level) if margin is None else margin
    share = max(1 - level + margin, 1e-9)
    inner = max(math.floor(pilot / share), 1) if inner is None else inner
    outer = math.floor((calls - 2 * inner) / (pilot + share * inner))
    if outer * (1 - level) < 1:
        raise ValueError(
            f"A budget of {calls * problem.cost:,} buys {max(outer, 0):,} scenarios in two stages,"
            f" which leave none in the tail beyond level {level}. Raise the budget."
        )
    return {"outer": outer, "pilot": pilot, "inner": inner, "margin": margin}


def ranking_fit(problem: Problem, rows: int) -> Fit:
    """A cubic in a small state, and squares without interactions in a large one."""
    size = state_size(problem)
    small = math.comb(size + 3, 3) <= min(rows / 10, 500)
    return proxies.polynomial(degree=3) if small else proxies.additive(degree=2)
