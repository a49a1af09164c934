"""What a counterparty owes at each date, netted over contracts and less collateral."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from .._internal._checks import is_traced, require, require_level
from .._internal._keys import split
from .._internal._progress import announce
from .._internal._steps import on_device
from ..core._proxy import Fit
from ..sampling._drivers import Drivers, pseudo_random
from ._backward import Learned, check_settings, learn
from ._blocks import (
    LEAST_BLOCKS,
    PATHS,
    Source,
    affordable,
    block_error,
    enough_blocks,
    simulate,
    source,
    width,
)
from ._contract import Contract, scenario_of
from ._gradients import tangents, values_of
from ._netting import Holding, Lag, hold, lag_of, netted
from ._profile import Profile
from ._scenario import Scenario

_NAMES = "expected_positive", "expected_negative", "quantile", "value"
_WANTED_ERROR, _GROWTH = 0.0025, 4
_NEAR = 0.2  # of the tail's mass: the paths this near a quantile give its derivative


class _Block(NamedTuple):
    means: Float[np.ndarray, "2 dates"]  # of the positive and the negative part
    value: float
    exposures: Float[np.ndarray, "dates n"]
    follows: Bool[np.ndarray, "2 dates n"] | None  # where each part moves with the flows
    paid: Float[np.ndarray, "contracts dates n"] | None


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
        traced, times = _netting_set(contracts)
        if is_traced(positions):
            raise TypeError("positions cannot be traced. Put the size in the contract's amount.")
        sizes = _per_contract(positions, "positions", len(traced))
        options = _per_contract(exercisable, "exercisable", len(traced))
        key, scenarios = values_of("exposure", (key, traced))
        differentiated, dtype = is_traced(traced), scenarios[0].dtype
        if margin_period and times is None:
            raise ValueError("A margin period needs the dates' times. Pass times= to the Contract.")
        if margin_period and differentiated:
            raise TypeError(
                "With a margin period the exposure has no derivative along fixed paths. Take the"
                " difference of two runs with one key."
            )
        lag = lag_of(times, margin_period) if times and margin_period else None
        learning, measuring, bridging = split(key, 3)
        widest = max(scenarios, key=width)
        parts: list[_Block] = []
        with jax.core.eval_context():
            fits = [
                learn(learning, scenario, fit, training, drivers, exercisable=bool(option))
                for scenario, option in zip(scenarios, options, strict=True)
            ]
            count = paths or affordable(PATHS, widest)
            origin = source(measuring, drivers, count, widest, LEAST_BLOCKS)
            between, total = origin._replace(key=bridging, drivers=pseudo_random), origin.blocks
            while (block := len(parts)) < total:
                announce("Measuring", block, total)
                bridge = lag and np.asarray(between.draw(block, widest)).T
                net, paid = _net(fits, sizes, origin, block, lag, bridge)
                parts.append(_measure(net, limits, paid if differentiated else []))
                if paths is None and len(parts) == origin.blocks:
                    total = enough_blocks(origin, widest, _excess(parts), _GROWTH)
            announce("Measuring", total, total)

        means, values = np.array([p.means for p in parts]), np.array([p.value for p in parts])
        exposures = np.concatenate([part.exposures for part in parts], axis=1)
        quantile, quantile_error = _quantile(exposures, level)
        positive, negative = means.mean(axis=0)
        errors = *block_error(means), quantile_error, block_error(values)
        found: Any = positive.clip(0), negative.clip(None, 0), quantile, values.mean()
        found, errors, blocks = on_device((found, errors, means[:, 0]), dtype)
        if differentiated:
            moves = _moves(traced, origin._replace(blocks=total), parts, exposures, level)
            found = [x + move.mean(axis=0) for x, move in zip(found, moves, strict=True)]
            blocks += moves[0]
        return Profile(
            **dict(zip(_NAMES, found, strict=True)),
            standard_errors=dict(zip(_NAMES, errors, strict=True)),
            blocks=blocks,
            level=level,
            paths=exposures.shape[1],
            training=max(learned.training for learned in fits),
            times=times,
        )

    return profile


def _net(
    fits: list[Learned],
    sizes: list[float],
    origin: Source,
    block: int,
    lag: Lag | None,
    bridge: Any,
) -> tuple[Holding, list[np.ndarray]]:
    """One block of the netting set, and the multiples of each contract's amounts that are paid."""
    held: list[Holding] = []
    paid = []
    for learned, size in zip(fits, sizes, strict=True):
        own, pays = hold(learned, simulate(learned.scenario, origin, block), size, lag, bridge)
        held = [netted([*held, own])]
        paid.append(np.float32(size) * pays)
    return held[0], paid


def _excess(parts: list[_Block]) -> float:
    """The largest ratio of a date's standard error to the one that is wanted."""
    means = np.array([part.means[0] for part in parts])
    sizes = np.abs(means.mean(axis=0))
    wanted = _WANTED_ERROR * np.maximum(sizes, sizes.max() / 10)
    return float(np.max(block_error(means) / wanted)) if sizes.any() else 0.0


def _measure(net: Holding, limits: tuple[float, float], paid: list[np.ndarray]) -> _Block:
    collateral = net.earlier - net.earlier.clip(-limits[1], limits[0])
    exposures = (net.values - collateral) * net.running
    later = np.concatenate([net.flows[1:], np.zeros_like(net.flows[:1])])
    # Where collateral is held, the proxy's error is in both it and the value, and cancels.
    bare = collateral == 0
    unbiased = np.where(bare, later, exposures)
    owed = (exposures > 0) | (bare & (net.least >= 0))
    signs = np.stack([owed, ~owed])
    kept = (signs & bare, np.stack(paid)) if paid else (None, None)
    positive = exposures.clip(0).astype(np.float32)
    return _Block((signs * unbiased).mean(axis=2), net.flows[0].mean(), positive, *kept)


def _quantile(exposures: Float[np.ndarray, "dates n"], level: float) -> tuple[np.ndarray, ...]:
    """The quantile, and its standard error from those of sections of the paths."""
    sections = np.array_split(exposures, LEAST_BLOCKS, axis=1)
    each = np.array([np.quantile(x, level, axis=1) for x in sections], float)
    return np.quantile(exposures, level, axis=1), block_error(each)


def _moves(
    traced: list[Scenario], origin: Source, parts: list[Any], exposures: np.ndarray, level: float
) -> list[Any]:
    """By block, zeros that carry the derivatives of the four figures."""
    band = _NEAR * min(level, 1 - level)
    low, high = np.quantile(exposures, [level - band, level + band], axis=1, keepdims=True)
    share = ((exposures >= low) & (exposures <= high)).mean(axis=1, keepdims=True)
    weights = np.zeros((len(parts), 4, *parts[0].exposures.shape), np.float32)
    for own, part in zip(weights, parts, strict=True):
        near = (part.exposures >= low) & (part.exposures <= high) & part.follows[0]
        # The flows after one date are those from the next date on.
        own[:2, 1:], own[2, 1:], own[3] = part.follows[:, :-1], (near / share.clip(1e-9))[:-1], 1
    moves = tangents(traced, origin, np.stack([part.paid for part in parts]), weights)
    after = jnp.pad(moves[:, :3, 1:], ((0, 0), (0, 0), (0, 1)))
    return [*jnp.unstack(after, axis=1), moves[:, 3, 0]]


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
    return theirs, ours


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


def _per_contract(values: Any, name: str, count: int) -> list[float]:
    array = np.asarray(values, float)
    if array.shape not in ((), (count,)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one value, or one for each of {count} contracts.")
    return list(np.broadcast_to(array, count))
