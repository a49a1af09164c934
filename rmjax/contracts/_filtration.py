"""Which drivers are known at which date, found by changing them and watching the states.

A Brownian bridge or principal components spread each driver over many dates. No martingale in such
drivers can follow the state. They are a rotation of ones that arrive date by date, which the
states' gradients reveal.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import matmul, replace
from .._internal._checks import is_traced, known, require
from .._internal._steps import step
from ._blocks import block_size, valued
from ._scenario import Scenario

_ROUNDS = 8
_SCALES = 1, 1, 2, 3, 3, 3  # of the probes: wide draws bring out rare events, such as jumps
_CHECKS, _MOST_CHECKS = 2_048, 32  # paths in all, and for each date
_TOLERANCE = 1e-4  # of a state's spread; a path built by Fourier transform has rounding errors
_POINTS = 4  # at which gradients are taken
_MOST_NUMBERS, _MOST_TRACED = 2**24, 2**18  # in the gradients, or in the rotation
_NEW = 1e-3  # a gradient with less of its length outside the known directions adds none


class Timeline(NamedTuple):
    """When the drivers become known.

    Attributes:
        first: the first date whose state each driver moves, or the number of dates if none.
        width: room for the drivers that one date reveals.
        valid: whether the search succeeded, and that room suffices.
    """

    first: Int[Array, " drivers"]
    width: int
    valid: Any


def in_time_order(scenario: Scenario) -> tuple[Scenario, Timeline]:
    """The scenario, rotated if that helps, and when each of its drivers is known."""
    count, dates, traced = scenario.drivers, scenario.dates, is_traced(scenario)
    with contextlib.nullcontext() if traced else jax.core.eval_context():
        found = _search(scenario)
        numbers = count * max(count, _POINTS * dates * scenario.inputs)
        if numbers <= (_MOST_TRACED if traced else _MOST_NUMBERS):
            scenario, found = _rotated(scenario, found)
        first, revealed, settled = found[0], valued(found[1]), valued(found[2])
    # Traced parameters hide the counts, so each date gets room for twice its share.
    width = min(max(2 * -(-count // dates), 16), count) if traced else max(int(revealed.max()), 1)
    valid = require(
        settled & (revealed.max() <= width),
        "Cannot tell which drivers are known at which date. Write `paths` so that each date's"
        " state follows from the one before and from drivers of its own.",
    )
    return scenario, Timeline(first, width, valid)


def _rotated(scenario: Scenario, found: Any) -> tuple[Scenario, Any]:
    """The scenario and its search after a rotation, if more dates then reveal a driver."""
    revealing = valued(found[1]) > 0
    arrivals = revealing.sum()
    if known((revealing[1:] >= revealing[:-1]).all()):
        return scenario, found
    try:
        rotation, possible = _rotation(scenario)
    except (ValueError, TypeError, NotImplementedError):  # a callback has no gradient
        return scenario, found
    if known(valued(possible) <= arrivals):
        return scenario, found
    later = _search(replace(scenario, rotation=rotation))
    better = (valued(later[1]) > 0).sum() > arrivals
    if known(better) is False:
        return scenario, found
    plain = np.eye(scenario.drivers, dtype=scenario.dtype), found
    rotation, found = _either(better, (rotation, later), plain)
    return replace(scenario, rotation=rotation), found


@step
def _either(chosen: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(chosen, x, y), first, second)


@step
def _search(scenario: Scenario) -> tuple[Array, Int[Array, " dates"], Bool[Array, ""]]:
    """Each driver's first date, how many drivers each date reveals, and whether that is settled.

    Each driver is changed alone on a few paths. Then, as a check, all those that seem unknown at a
    date are changed together, which must leave the states up to that date as they were. The paths
    on which it does not are the next to be tried driver by driver.
    """
    dates, count, tried = scenario.dates, scenario.drivers, len(_SCALES)
    checks, size = min(max(_CHECKS // dates, tried), _MOST_CHECKS), min(block_size(scenario), 128)
    normals = _fixed_normals((2, tried + checks, count), scenario)
    scales = np.resize(_SCALES, (1, tried + checks, 1)).astype(scenario.dtype)
    # A row is a trial, of one driver or else of one date, and the pair of probes that it uses.
    alone, together = (
        np.mgrid[:count, :tried],
        np.mgrid[count : count + dates, tried : len(scales[0])],
    )
    rows = [x.reshape(2, -1).T for x in (alone, together)]
    blocks = np.concatenate([np.resize(x, (-(-len(x) // size), size, 2)) for x in rows])

    def one_round(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, first, suspects, _ = carry
        probes = (scales * jnp.roll(normals, turn * (count + 1))).at[:, :tried].set(suspects)

        def one_block(carry: tuple[Array, Array], block: Any) -> tuple[Any, None]:
            (first, failed), (trial, probe) = carry, block.T
            # Drivers that act only in rare events may stay unplaced. The last check omits them.
            placed = (first < dates) | (turn < _ROUNDS - 1)
            unknown = (first[None] > trial[:, None] - count) & placed[None]
            changed = jnp.where(trial[:, None] < count, jax.nn.one_hot(trial, count) > 0, unknown)
            base, other = probes[:, probe]
            seen = _first_move(scenario, base, jnp.where(changed, other, base))
            failed = failed.at[probe].max((seen <= trial - count).astype(failed.dtype))
            return (first.at[trial].min(seen, mode="drop"), failed), None

        (first, failed), _ = jax.lax.scan(one_block, (first, jnp.zeros(tried + checks)), blocks)
        return turn + 1, first, probes[:, jax.lax.top_k(failed, tried)[1]], ~failed.any()

    start: Any = 0, jnp.full(count, dates), (scales * normals)[:, :tried], False
    _, first, _, settled = jax.lax.while_loop(lambda x: ~x[3] & (x[0] < _ROUNDS), one_round, start)
    return first, jnp.zeros(dates, int).at[first].add(1, mode="drop"), settled


def _first_move(
    scenario: Scenario, z: Float[Array, "n drivers"], changed: Float[Array, "n drivers"]
) -> Int[Array, " n"]:
    """The first date at which two paths differ, or else the number of dates."""
    before, after = jnp.split(jax.vmap(scenario.states)(jnp.concatenate([z, changed])), 2)
    gaps = jnp.nan_to_num(jnp.abs(before[1:] - before[:-1]), posinf=0)
    spread = jnp.exp(jnp.mean(jnp.log(gaps), axis=0, keepdims=True))
    differs = (jnp.abs(after - before) > _TOLERANCE * spread).any(axis=2)
    return jnp.min(jnp.where(differs, jnp.arange(scenario.dates)[None], scenario.dates), axis=1)


@step
def _rotation(scenario: Scenario) -> tuple[Float[Array, "drivers drivers"], Int[Array, ""]]:
    """Orthonormal directions in the order in which they move the state, and how many dates do."""
    count = scenario.drivers
    gradients = jax.vmap(jax.jacfwd(scenario.states), out_axes=1)(
        _fixed_normals((_POINTS, count), scenario)
    )

    def add_date(carry: tuple[Array, Array], rows: Array) -> tuple[Any, Array]:
        directions, filled = carry
        lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
        rows = jnp.where((lengths > 0) & (lengths < jnp.inf), rows / lengths, 0)
        outside = rows - matmul(matmul(rows, directions.T), directions)
        _, sizes, new = jnp.linalg.svd(outside, full_matrices=False)
        places = jnp.where(sizes > _NEW, filled + jnp.arange(len(sizes)), count)
        added = jnp.sum(sizes > _NEW)
        return (directions.at[places].set(new, mode="drop"), filled + added), added > 0

    start = jnp.zeros((count, count), scenario.dtype), jnp.zeros((), int)
    rows = gradients.reshape(scenario.dates, -1, count)
    (directions, _), revealing = jax.lax.scan(add_date, start, rows)
    return jnp.linalg.qr(directions.T).Q.T, revealing.sum()


def _fixed_normals(shape: tuple[int, ...], scenario: Scenario) -> np.ndarray:
    """Constants of the plan, so that what is found does not depend on the key."""
    return np.random.default_rng(0).standard_normal(shape, scenario.dtype)
