"""From replicates to the mean, VaR and ES, with their standard errors.

Write `g` for the proxy's value and `y` for a scenario's mean loss. Each figure is a weighted mean
of the scenarios' values: over all, over a band around the VaR, or over the tail. Its estimate is

    figure(g on the pool) + (weights that one half of the paths gives) @ (y on the other half)
                          - (weights that g gives) @ g.

So noise only chooses the tail, and never raises its value as it does in plain nested simulation.
What is left is a tail that is not quite the true one, which costs only the square of the error in
the ranking. The two halves' covariance estimates that cost, and it is added back.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._internal._arrays import on_host, take_rows
from ..._internal._checks import poison, require, require_finite
from ..._internal._steps import map_first, step
from ..._internal._tracing import Traced, trace
from ...core._measures import Measure
from ...proxies._standard import reciprocal
from ...proxies.networks._shallow import Group, within_groups
from ...sampling._pool import Pool, normalised, relevance, summary_of, tail_weights

MEAN, VAR, SHORTFALL, CAPITAL = range(4)  # the places of the figures in an array
BANDS = 16  # the scenarios are put in so many bands by their rank
_RESIDUAL_SHARES = 0.25, 0.6, 1.0  # shares of a half's own residuals that may enter the ranking
_BAND, _NARROW = 0.5, 0.05  # the VaR's bands reach these shares of the tail to each side
_HIDDEN = 0.2  # noise may hide this share of the change in the proxy's error from VaR to tail
SURE = 2.5  # standard errors, beyond which an effect counts as real
FLAT_PRIOR = 1e9  # that of a proxy whose training is not known
_SAFE = 2  # mean excesses below the VaR, beyond which the proxy calls a scenario safe
_SUM_ROUNDINGS = 16  # a pool's sums are off by about this many roundings of the capital
_POOR = 0.02  # a proxy is poor if its ranking may have lost this share of the capital
_WINDOWS = 256  # of the rows, for a finer correction that tests a measure's
_NUDGE = 0.02  # of the values' deviation: the most that they are moved to find a measure's jump
_ROUGH = 0.05  # a standard error above this share of the capital is warned of
_AT_A_TIE = (
    "The measure {!r} jumps at a value that many scenarios share, such as a cap or a floor, and no"
    " proxy can tell on which side they lie. Move its threshold further from that value."
)


class Evidence(NamedTuple):
    """The replicates' rows for one loss. Replicates and scenarios past the counts are padding."""

    summary: Float[Array, "replicates levels 3"]
    guesses: Float[Array, "replicates batch"]
    weights: Float[Array, "replicates batch"]
    first: Float[Array, "replicates batch"]
    second: Float[Array, "replicates batch"]
    replicates: Int[Array, ""]
    scenarios: Int[Array, ""]

    @property
    def residuals(self) -> Float[Array, "2 replicates batch"]:
        return jnp.stack([self.first, self.second])

    @property
    def masses(self) -> Float[Array, "replicates batch"]:
        """The rows' probabilities in each replicate, which are 0 in all padding."""
        count, size = self.weights.shape
        is_used = (jnp.arange(count) < self.replicates)[:, None]
        return normalised(self.weights * is_used * (jnp.arange(size) < self.scenarios)[None])


class Estimates(NamedTuple):
    """At one level, or stacked by level.

    Attributes:
        uncorrected: the proxy's own figures.
        pool_errors: the part of the errors that comes from measuring the proxy.
        verdicts: as in a `Risk`.
    """

    values: Float[Array, "4"]
    errors: Float[Array, "4"]
    interval: Float[Array, "2"]
    uncorrected: Float[Array, "4"]
    pool_errors: Float[Array, "4"]
    verdicts: dict[str, Bool[Array, ""]]


class _Replicate(NamedTuple):
    """What one replicate shows at one level.

    Attributes:
        corrections: to the mean, VaR and ES, under each ranking. The first is the proxy's own.
        from_safe: the part of the ES that each ranking takes from scenarios that seemed safe.
        variances: near the VaR, of the proxy's error and of a half's residual.
        edges: the VaR of the proxy's values, and of the mean losses.
        local: how far the mean residual in the VaR's narrow band exceeds that in its usual one, and
            half its rise across the VaR, which is large where the proxy has smoothed a step.
    """

    corrections: Float[Array, "rankings 3"]
    from_safe: Float[Array, " rankings"]
    variances: Float[Array, "2"]
    edges: Float[Array, "2"]
    local: Float[Array, "2"]


def mean_and_error(x: Float[Array, " n *shape"], count: Int[Array, ""]) -> tuple[Array, Array]:
    """The mean of the first `count` rows, and its standard error.

    The error is widened by `1 + (z^2 + 1) / (4 (count - 1))` at `z = 2`. To first order, that is
    the ratio of Student's quantile to the normal one.
    """
    is_used = (jnp.arange(len(x)) < count).reshape(-1, *[1] * (x.ndim - 1))
    size = count.astype(x.dtype)
    mean = x[0] + jnp.sum(jnp.where(is_used, x - x[:1], 0), axis=0) / size
    variance = jnp.sum(jnp.where(is_used, x - mean[None], 0) ** 2, axis=0) / (size * (size - 1))
    return mean, jnp.sqrt(variance) * (1 + 1.25 / (size - 1))


def figure_weights(values: Float[Array, " n"], masses: Array, tail: Array) -> Float[Array, "4 n"]:
    """The weights that give the values' mean, VaR and ES, and the VaR from a narrower band."""
    multiples = np.array([1 - _BAND, 1 - _NARROW, 1, 1 + _NARROW, 1 + _BAND], tail.dtype)
    inside = tail_weights(values, masses, sets := jnp.minimum(tail * multiples, 1))[1]
    wide, narrow = ((inside[~i] - inside[i]) / (sets[~i] - sets[i]) for i in (0, 1))
    return jnp.stack([masses, wide, inside[2] / tail, narrow])


def centred_residuals(
    evidence: Evidence, tails: Array, group: Group
) -> Float[Array, "2 replicates batch"]:
    """The residuals less the means of their groups and bands of ranks, which move no ranking."""
    ratios = evidence.masses * evidence.scenarios.astype(tails.dtype)
    weights, shape = relevance(ratios, tails).ravel(), evidence.residuals.shape
    residuals = within_groups(evidence.residuals.reshape(2, -1).T, weights, group, 1).T
    by_band = residuals.reshape(2, -1, min(BANDS, shape[2]))
    shares = normalised(weights.reshape(by_band.shape[1:]).T).T[None]
    return (by_band - jnp.sum(shares * by_band, axis=1, keepdims=True)).reshape(shape)


@step
def figures(
    evidence: Evidence,
    tails: Float[Array, " levels"],
    prior: Float[Array, ""],
    may_hide: Bool[Array, ""],
    group: Group,
) -> Estimates:
    """The `Estimates` at each level. If any of a level's is not finite, they are all NaN.

    Args:
        prior: the variance that the proxy's error is expected to have, over that of its correction.
            A correction that is no larger than its noise is shrunk accordingly.
        may_hide: whether the loss may vary although no row shows it. If none does, the errors are
            infinite.
    """
    # The work is done about the mean, and in a unit in which no square overflows.
    centre, kind = evidence.summary[0, 0, MEAN], jnp.finfo(tails.dtype)
    unit = jnp.mean(jnp.abs(evidence.guesses - centre)) + jnp.mean(jnp.abs(evidence.residuals))
    unit += kind.tiny**0.9
    losses = evidence.guesses[None] + evidence.residuals
    differs = jnp.abs(losses - losses[0, 0, 0]) > kind.eps * jnp.abs(centre)
    is_unseen = may_hide & ~jnp.any(differs & (evidence.masses > 0)[None])
    summary, guesses = ((x - centre) / unit for x in (evidence.summary, evidence.guesses))
    first, second = evidence.residuals / unit
    evidence = evidence._replace(summary=summary, guesses=guesses, first=first, second=second)
    centred, shift = centred_residuals(evidence, tails, group), centre * (np.arange(4) != CAPITAL)

    def at_level(level: tuple[Array, Array]) -> Estimates:
        found = _combined(evidence, centred, level[0], level[1], prior)
        values, uncorrected = shift + unit * found.values, shift + unit * found.uncorrected
        rounding = kind.eps * (2 * jnp.max(jnp.abs(values)) + _SUM_ROUNDINGS * values[CAPITAL])
        errors = jnp.hypot(unit * found.errors, rounding)
        interval = centre + unit * found.interval + rounding * np.array([-8, 8], kind.dtype)
        sizes = values[CAPITAL], values[SHORTFALL], errors[CAPITAL], interval[1] - interval[0]
        verdicts = found.verdicts | doubts(*sizes)
        values += 0 * (jnp.sum(values) + jnp.sum(errors) + jnp.sum(interval))  # spreads any NaN
        verdicts["unseen"], unknown = is_unseen, jnp.where(is_unseen, jnp.inf, 0).astype(kind.dtype)
        errors, interval = errors + unknown, interval + jnp.stack([-unknown, unknown])
        return Estimates(values, errors, interval, uncorrected, unit * found.pool_errors, verdicts)

    return jax.lax.map(at_level, (summary.swapaxes(0, 1), tails))


def doubts(capital: Array, shortfall: Array, error: Array, width: Array) -> dict[str, Array]:
    """The verdicts on the capital's standard error, and on the width of the interval."""
    size = jnp.abs(capital) + 1e-4 * jnp.abs(shortfall)
    return {"rough": error > _ROUGH * size, "unconfirmed": width > size}


def _of_replicate(
    g: Array, p: Array, residuals: Array, centred: Array, summary: Array, tail: Array
) -> _Replicate:
    """One replicate's corrections under several rankings of its guesses `g`, of masses `p`.

    The first ranking is by the guesses. The next ones add each of `_RESIDUAL_SHARES` of one half's
    centred residuals, and the last adds its whole residuals. The other half then gives the values.
    """
    mean, var = jnp.mean(residuals, axis=0), summary[VAR]
    moved = g[None] + jnp.vstack([*(share * centred for share in _RESIDUAL_SHARES), residuals])
    scores = jnp.vstack([g, g + mean, moved])
    weights, narrow = jnp.split(jax.vmap(figure_weights, (0, None, None))(scores, p, tail), [3], 1)
    by_proxy, by_half = weights[0], weights[2:].reshape(-1, 2, 3, len(g))

    other_half = (g - var)[None] + residuals[::-1]
    gains = jnp.sum((by_half - by_proxy[None, None]) * other_half[None, :, None], axis=(1, 3)) / 2
    corrections = jnp.sum(by_proxy * mean[None], axis=1)[None] + jnp.pad(gains, ((1, 0), (0, 0)))
    is_safe = g < var - _SAFE * (summary[SHORTFALL] - var)
    from_safe = jnp.sum(by_half[:, :, SHORTFALL] * (is_safe[None] * other_half)[None], (1, 2)) / 2
    products = jnp.stack([centred[0] * centred[1], jnp.mean(centred**2, axis=0)])
    variances = jnp.sum(products * by_proxy[VAR][None], axis=1)
    edges = jnp.sum(weights[:2, VAR] * scores[:2], axis=1)
    contrasts = jnp.stack([narrow[0, 0] - by_proxy[VAR], narrow[0, 0] * jnp.sign(g - var)])
    local = jnp.sum(contrasts * mean[None], axis=1)
    return _Replicate(corrections, jnp.pad(from_safe, (1, 0)), variances, edges, local)


def _combined(
    evidence: Evidence, centred: Array, summary: Array, tail: Array, prior: Array
) -> Estimates:
    """The figures at one level, from all the replicates."""
    count, guesses, masses = evidence.replicates, evidence.guesses, evidence.masses
    residuals = evidence.residuals

    def one(i: Array) -> _Replicate:
        rows = guesses[i], masses[i], residuals[:, i], centred[:, i]
        return _of_replicate(*rows, summary[0], tail)

    found = map_first(one, count, len(summary))

    # Every ranking gives a lower bound. The best is used, as far as its gain is beyond the noise.
    bounds = found.corrections[:, :, SHORTFALL]
    gains, noises = mean_and_error(bounds - bounds[:, :1], count)
    best = jnp.argmax(gains - SURE * noises)
    corrections = found.corrections[:, best]
    parts = jnp.stack([summary, corrections, summary + corrections], 1)
    parts = jnp.dstack([parts, parts[..., SHORTFALL] - parts[..., MEAN]])
    (uncorrected, correction, lower), (pool_errors, noise, errors) = mean_and_error(parts, count)

    # By Jensen's inequality, the ES of noisy means is an upper bound.
    proxy_edge, edge = mean_and_error(found.edges, count)[0]
    excess = jnp.maximum(guesses + jnp.mean(residuals, axis=0) - edge, 0)
    excess -= jnp.maximum(guesses - proxy_edge, 0)
    upper = summary[:, SHORTFALL] + edge - proxy_edge + jnp.sum(masses * excess, axis=1) / tail
    rest = jnp.column_stack([upper, found.from_safe[:, best], found.variances, found.local])
    means, their_errors = mean_and_error(rest, count)
    upper, from_safe, proxy_variance, half_variance, local, rise = means
    upper_error, _, variance_error, _, local_error, rise_error = their_errors
    # A band averages the proxy's error, which at the VaR itself may be provably different. What
    # the noise hides of that is taken to be a small part of the error's change across the tail.
    local *= jnp.abs(local) > SURE * local_error
    hidden = jnp.minimum(local_error, _HIDDEN * jnp.abs(correction[VAR] - correction[SHORTFALL]))
    hidden += jnp.abs(local) / 2 + jnp.abs(rise) * (jnp.abs(rise) > SURE * rise_error)
    at_var = (np.arange(4) == VAR).astype(tail.dtype)

    # What the ranking has surely lost is added back, and what it may have lost widens the errors.
    # With normal errors, neither is more than two thirds of the way to the upper bound.
    variances = jnp.stack([proxy_variance - SURE * variance_error, proxy_variance - variance_error])
    variances = jnp.clip(variances, 0, half_variance)
    deviations = jnp.sqrt(variances * (1 - variances * reciprocal(half_variance)))
    # A proxy that was trained elsewhere may have missed a tail wherever it errs, so its error over
    # all the scenarios counts too.
    overall, overall_error = mean_and_error(jnp.sum(masses * residuals.prod(0), axis=1), count)
    overall = jnp.maximum(overall - overall_error - correction[MEAN] ** 2, 0)
    deviations = jnp.append(deviations, jnp.sqrt(overall) * (prior >= FLAT_PRIOR))
    most = 2 / 3 * jnp.maximum(upper - lower[SHORTFALL], 0)
    losses = _lost_by_ranking(guesses, masses, deviations, tail)
    lost, maybe_lost = jnp.clip(losses[:2], 0, most)
    lost_shares = np.array([0, 0.5, 1, 1], tail.dtype)  # for the mean, VaR, ES and capital
    elsewhere = jnp.clip(2 * losses[2], 0, most / 2)  # such errors are far from normal
    # If they matter, only the two bounds are known. The figures then go half way to the upper one,
    # with an error of a third of the gap. A missed tail moves the VaR as much as the ES.
    unseen = (elsewhere > _POOR * lower[CAPITAL]) * 3 / 4 * most * np.sign(lost_shares)

    # The correction is shrunk toward 0 as James and Stein do, but by no more than the prior allows.
    kept = 1 - noise**2 / (jnp.maximum(correction**2, (1 + prior) * noise**2) + 1e-30)
    added = jnp.maximum(lost * lost_shares, unseen) + local * at_var
    mean, var, _, capital = uncorrected + kept * correction + added
    capital = jnp.maximum(capital, 0)
    shortfall, margin = mean + capital, 2 * errors[SHORTFALL]
    low = jnp.minimum(lower[SHORTFALL] - margin, shortfall)
    high = jnp.max(jnp.stack([upper + 2 * upper_error, lower[SHORTFALL] + margin, shortfall]))
    values = jnp.stack([mean, jnp.minimum(var, shortfall), shortfall, capital])
    errors = jnp.hypot(errors, maybe_lost * np.minimum(lost_shares, 0.5) + hidden * at_var)
    between = (unseen > 0) * jnp.hypot(2 / 3 * unseen, upper_error)
    errors = jnp.hypot(errors, jnp.maximum(elsewhere * lost_shares, between))
    verdicts = {"missed": (from_safe > SURE * errors[CAPITAL]) & (from_safe > _ROUGH * capital)}
    return Estimates(values, errors, jnp.stack([low, high]), uncorrected, pool_errors, verdicts)


def _lost_by_ranking(guesses: Array, masses: Array, deviations: Array, tail: Array) -> Array:
    """How much higher the ES would be, if the values had independent errors of each size."""
    guesses, masses = guesses.ravel(), normalised(jnp.tile(masses.ravel(), 2))

    def shortfall(deviation: Array) -> Array:
        values = jnp.concatenate([guesses - deviation, guesses + deviation])
        return summary_of(Pool(values, masses), tail[None])[0, SHORTFALL]

    found = jax.lax.map(shortfall, jnp.pad(deviations, (1, 0)))
    return found[1:] - found[0]


def further_measures(
    measures: Mapping[str, Measure], pools: Pool, evidence: Evidence, tails: Array, group: Group
) -> dict[str, Float[Array, "2"]]:
    """By name, each measure and its standard error. The evidence must have no padding.

    A measure is taken on the pools, and corrected twice. A pool's values move by the mean residual
    of their band of ranks. The replicates' rows then gain as much of their own residuals as
    restores the true values' spread. A jackknife over the replicates gives the error, with the
    distance to a second correction, by windows that are finer and shrink toward both ends.
    """

    def traced(measure: Measure, size: int) -> Traced:
        vector = jax.ShapeDtypeStruct((size,), tails.dtype)
        return trace(lambda x, p: jnp.asarray(measure(x, p), tails.dtype), vector, vector)

    sizes = pools.values.shape[1], evidence.guesses.size
    functions = {name: [traced(f, size) for size in sizes] for name, f in measures.items()}
    found = _corrected_measures(functions, pools, evidence, tails, group)
    for name, (values, jumps) in found.items():
        require_finite(values, f"The measure {name!r} and its error")
        found[name] = poison(require(~on_host(jumps), _AT_A_TIE.format(name)), values)
    return {name: found[name] for name in measures}


@step
def _corrected_measures(
    functions: dict[str, list[Traced]], pools: Pool, evidence: Evidence, tails: Array, group: Group
) -> dict[str, PyTree]:
    (count, size), guesses = evidence.guesses.shape, evidence.guesses.ravel()
    bands, residuals = min(BANDS, size), jnp.mean(evidence.residuals, axis=0).ravel()
    unit = jnp.max(jnp.abs(evidence.residuals)) + (kind := jnp.finfo(tails.dtype)).tiny ** 0.9
    first, second = centred_residuals(evidence, tails, group) / unit
    centred, products = (first + second).ravel() / 2, jnp.mean(first * second, axis=1)

    def corrected(number: Int[Array, ""]) -> dict[str, tuple[Array, Array]]:
        """First on each pool with all the replicates, and then on one pool without each in turn."""
        left_out = number - count
        is_kept = jnp.arange(count) != left_out
        values, masses = take_rows(pools, jnp.where(left_out < 0, number, 0))
        p = normalised((evidence.masses * is_kept[:, None]).ravel())
        shares = normalised(p.reshape(-1, bands).T)
        centres, means = (jnp.sum(shares * x.reshape(-1, bands).T, 1) for x in (guesses, residuals))
        order = jnp.argsort(centres)
        moved, rows = (x + jnp.interp(x, centres[order], means[order]) for x in (values, guesses))
        start = jnp.maximum(left_out + 1, 0)
        variance, variance_error = mean_and_error(jnp.roll(products, -start), jnp.sum(is_kept))
        sure_variance = variance - SURE * variance_error
        share = jnp.clip(sure_variance * reciprocal(jnp.mean(centred**2)), 0, 1)
        spread = rows + jnp.sqrt(share) * unit * centred
        return {
            name: (plain := f(moved, masses), plain + on_rows(spread, p) - on_rows(rows, p))
            for name, (f, on_rows) in functions.items()
        }

    found = jax.lax.map(corrected, jnp.arange(2 * count))
    order, ranks = jnp.argsort(guesses), np.arange(len(guesses))
    half = np.minimum(np.minimum(ranks, ranks[::-1]) // 2, len(ranks) // (2 * _WINDOWS))
    sums = jnp.pad(jnp.cumsum(residuals[order]), (1, 0))
    means = (sums[ranks + half + 1] - sums[ranks - half]) / (2 * half + 1).astype(tails.dtype)
    values, masses = take_rows(pools, 0)
    finer = jnp.interp(values, guesses[order], means)
    nudge = jnp.minimum(2 * abs(finer), _NUDGE * jnp.sum(masses * abs(values - masses @ values)))
    trials = values[None] + jnp.stack([finer, nudge, -nudge, 10 * nudge, -10 * nudge])

    def measured(name: str) -> tuple[Float[Array, "2"], Bool[Array, ""]]:
        (by_bands, whole), f = found[name], functions[name][0]
        mean, error = mean_and_error(whole[:count], evidence.replicates)
        jackknife = (count - 1) * mean_and_error(whole[count:], evidence.replicates)[1]
        tests = jax.lax.map(lambda x: f(x, masses), trials)
        # A measure that a nudge changes far more than in proportion to a tenfold one has a jump.
        near, far = jnp.abs(tests[1::2] - tests[2::2])
        jumps = (near > far / 4) & (near > 10 * error + _ROUGH * jnp.abs(mean))
        rest = jnp.hypot(jnp.nan_to_num(tests[0] - by_bands[0]), 4 * kind.eps * mean)
        return jnp.stack([mean, jnp.hypot(jnp.hypot(error, jackknife), rest)]), jumps

    return {name: measured(name) for name in functions}
