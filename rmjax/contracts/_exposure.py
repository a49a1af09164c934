"""What a counterparty owes at each date, netted over contracts and less collateral."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._internal._checks import is_traced, poison, require, require_level
from .._internal._keys import split
from .._internal._steps import light_step, on_device, step, without_derivatives
from ..core._proxy import Fit
from ..core._statistics import mean_and_error
from ..sampling._drivers import Drivers
from ._backward import Learned, check_settings, learn, own_values, require_no_overflow
from ._blocks import (
    LEAST_BLOCKS,
    PATHS,
    Source,
    affordable,
    as_count,
    each_block,
    mean_of_rounds,
    most_rounds,
    simulate,
    source,
    valued,
    wanted_rounds,
)
from ._contract import Contract, scenario_of
from ._gradients import with_derivatives
from ._netting import Holding, Lag, hold, lag_of
from ._profile import Profile
from ._scenario import Scenario

_WANTED_ERROR, _GROWTH = 0.0025, 4
_NEAR = 0.2  # of the tail's mass: the paths this near a quantile give its derivative
_HALVINGS = 32


class _Plan(NamedTuple):
    fits: list[Learned]
    positions: list[Any]
    origin: Source
    bridging: PRNGKeyArray
    lag: Lag | None
    thresholds: tuple[float, float]
    level: float


def exposure(
    fit: Fit | None = None,
    *,
    level: float = 0.95,
    threshold: float | tuple[float, float] | None = None,
    margin_period: float = 0.0,
    paths: int | None = None,
    training: int | None = None,
    drivers: Drivers | None = None,
) -> Callable[..., Profile]:
    """The distribution, at each date, of the value `V` of the amounts after it.

    The result is a function `(key, contracts, *, positions=1, exercisable=False) -> Profile`. It
    takes one contract, or a netting set of several that share their drivers and dates. `positions`
    multiply the contracts' amounts. An `exercisable` contract pays once, when its holder chooses,
    and has no exposure afterwards. Each may be one value, or one for each contract.

    A proxy of `V` gives only the sign on each path, and the path's own flows give the size:

        expected_positive = E[1{proxy > 0} * later flows].

    So the proxy's error has an effect of second order. The quantile is that of the proxy.

    `jax.grad` reaches the contracts' parameters, with each path's signs and exercise held fixed.

    Args:
        fit: of `V`, from the flattened state. By default as in `early_exercise`.
        level: of the quantile.
        threshold: collateral covers the value beyond this, in today's money. A pair is the
            counterparty's threshold and then ours, which may be infinite. By default there is none.
        margin_period: in years. The collateral is that called for so long before the date.
        paths: by default 65,536, or fewer if they are very long, and then up to four times as
            many, to bring the standard errors of `expected_positive` to 0.25%.
        training, drivers: as in `early_exercise`.

    >>> import jax, rmjax
    >>> measure = rmjax.exposure(paths=16_384, training=4_096)
    >>> profile = measure(jax.random.key(0), rmjax.problems.swap())
    >>> round(float(profile.cva(hazard=0.02, recovery=0.4).value))
    26
    """
    check_settings(fit, paths, training, drivers)
    require_level(level)
    limits = _thresholds(threshold, margin_period)

    def profile(
        key: PRNGKeyArray,
        contracts: Contract | Sequence[Contract],
        *,
        positions: ArrayLike = 1.0,
        exercisable: bool | Sequence[bool] = False,
    ) -> Profile:
        live, times = _netting_set(contracts)
        dtype, widest = live[0].dtype, max(live, key=lambda x: x.width)
        sizes = [on_device(x, dtype) for x in _per_contract(positions, "positions", len(live))]
        options = _per_contract(exercisable, "exercisable", len(live))
        if margin_period and times is None:
            raise ValueError("A margin period needs the dates' times. Pass times= to the Contract.")
        lag = lag_of(times, margin_period, dtype) if times and margin_period else None
        with without_derivatives((key, live, sizes)) as (key, scenarios, held):
            learning, measuring, bridging = split(key, 3)
            fits = [
                learn(learning, scenario, fit, training, drivers, exercisable=bool(option))
                for scenario, option in zip(scenarios, options, strict=True)
            ]
            count = paths or affordable(PATHS, widest)
            origin = source(measuring, drivers, count, widest, LEAST_BLOCKS)
            plan = _Plan(fits, held, origin, bridging, lag, limits, level)
            found = _round(plan, np.int32(0))
            most = 1 if paths else most_rounds(origin, widest, _GROWTH)
            rounds = valued(_wanted_rounds(found["expected_positive"], most)) if most > 1 else 1
            found = mean_of_rounds(found, lambda turn: _round(plan, turn), rounds)
            require_no_overflow(found)
        found = with_derivatives(found, _round, (live, sizes), plan, rounds)
        figures, errors = _means(found)
        return Profile(
            **figures,
            standard_errors=errors,
            blocks=found["expected_positive"],
            level=level,
            paths=as_count(rounds) * origin.blocks * origin.size,
            training=max(learned.training for learned in fits),
            times=times,
        )

    return profile


def _round(plan: _Plan, turn: Any, live: Any = None) -> dict[str, Array]:
    """Each figure's estimates from the blocks of one round."""
    if live is not None and plan.lag is not None:
        raise TypeError(
            "With a margin period the exposure has no derivative along fixed paths. Take the"
            " difference of two runs with one key."
        )
    first, bridges = plan.fits[0].scenario, plan.origin._replace(key=plan.bridging)

    def one(block: Any) -> Any:
        z = plan.origin.draw(first, block, turn)
        net: Any = None
        lag = plan.lag and (plan.lag, bridges.draw(first, block, turn))
        for k, (learned, size) in enumerate(zip(plan.fits, plan.positions, strict=True)):
            paths = simulate(learned.scenario, z)
            paid = None if live is None else live[1][k] * live[0][k].amounts(z)
            parts = learned.steps, learned.limits, learned.exercisable, paths
            own = hold(*parts, own_values(learned, paths), size, paid, lag)
            net = own if net is None else jax.tree.map(jnp.add, net, own)
        return _measure(net, plan.thresholds)

    figures, exposures, errors = each_block("Measuring", one, plan.origin)
    return figures | {"quantile": _quantile(exposures, errors, plan.level)}


@step
def _measure(net: Holding, limits: tuple[float, float]) -> tuple[dict[str, Array], Array, Array]:
    """A block's means, its paths' exposures, and what their flows add to those."""
    collateral = net.earlier - net.earlier.clip(-limits[1], limits[0])
    exposures = jnp.where(net.running > 0, net.values - collateral, 0)
    later = jnp.concatenate([net.flows[1:], jnp.zeros_like(net.flows[:1])])
    # Where collateral is held, the proxy's error is in both it and the value, and cancels.
    bare = collateral == 0
    unbiased = jnp.where(bare, later, exposures)
    owed = (exposures > 0) | (bare & (net.least >= 0))
    means = {
        "expected_positive": jnp.mean(owed * unbiased, axis=1),
        "expected_negative": jnp.mean(~owed * unbiased, axis=1),
        "value": net.flows[0].mean(),
    }
    return means, exposures.clip(0), owed * (unbiased - exposures)


@step
def _quantile(
    exposures: Float[Array, "blocks dates n"], errors: Float[Array, "blocks dates n"], level: float
) -> Float[Array, "blocks dates"]:
    """The quantile of all the paths, moved for each block by its share of those beyond it."""
    band = _NEAR * min(level, 1 - level)
    levels = jnp.array([level - band, level, level + band], exposures.dtype)

    def at_date(x: Float[Array, "blocks n"], errors: Float[Array, "blocks n"]) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            enough = jnp.mean(x.ravel()[None] <= middle[:, None], axis=1) >= levels
            return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

        start = jnp.zeros_like(levels), jnp.full_like(levels, x.max())
        below, above = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        low, quantile, high = jnp.where(below > 0, above, 0)
        beyond = jnp.mean(x > quantile, axis=1, dtype=x.dtype)
        near = (x >= low) & (x <= high)
        moves = jnp.sum(near * (errors - jax.lax.stop_gradient(errors))) / near.sum().clip(1)
        return quantile + moves + (beyond - beyond.mean()) * (high - low) / (2 * band)

    return jax.lax.map(lambda x: at_date(*x), (exposures.swapaxes(0, 1), errors.swapaxes(0, 1))).T


@light_step
def _wanted_rounds(positive: Float[Array, "blocks dates"], most: int) -> Array:
    sizes, errors = mean_and_error(positive)
    return wanted_rounds(
        errors, _WANTED_ERROR * jnp.maximum(abs(sizes), abs(sizes).max() / 10), most
    )


@light_step
def _means(blocks: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    means = {name: mean_and_error(x).value for name, x in blocks.items()}
    means["expected_positive"] = means["expected_positive"].clip(0)
    means["expected_negative"] = means["expected_negative"].clip(None, 0)
    plain = jax.lax.stop_gradient(blocks)
    return means, {name: mean_and_error(x).standard_error for name, x in plain.items()}


def _thresholds(threshold: Any, margin_period: float) -> tuple[float, float]:
    require(0 <= margin_period < np.inf, "margin_period must be a number of years, 0 or more.")
    if threshold is None:
        require(not margin_period, "A margin period needs collateral. Pass threshold=0 or more.")
        return np.inf, np.inf
    pair = np.asarray(threshold, float)
    require(
        pair.shape in ((), (2,)) and np.all(pair >= 0),
        f"threshold must be one number or a pair, and not negative; got {threshold}.",
    )
    theirs, ours = np.broadcast_to(pair, 2)
    return float(theirs), float(ours)


def _netting_set(contracts: Any) -> tuple[list[Scenario], tuple[float, ...] | None]:
    listed = list(contracts) if isinstance(contracts, list | tuple) else [contracts]
    if not listed:
        raise ValueError("A netting set needs at least one contract.")
    scenarios = [scenario_of(contract) for contract in listed]
    kinds = {(x.shape, x.dates, x.dtype.name) for x in scenarios}
    times = {contract.times for contract in listed} - {None}
    if len(kinds) > 1 or len(times) > 1:
        raise ValueError(
            "Netted contracts must share their drivers, dates and times. Build them on one model"
            " and one grid, with amounts of 0 where nothing is paid. Their (shape, dates, dtype)"
            f" are {sorted(kinds)}, and they have {len(times)} sets of times."
        )
    return scenarios, times.pop() if times else None


def _per_contract(values: Any, name: str, count: int) -> list[Any]:
    library: Any = jnp if is_traced(values) else np
    array = library.asarray(values, float)
    message = f"{name} must be one value, or one for each of {count} contracts."
    require(array.shape in ((), (count,)), message)
    return list(
        library.broadcast_to(poison(require(library.isfinite(array), message), array), count)
    )
