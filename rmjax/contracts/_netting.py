"""A netting set's value and its martingale on a block of paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._internal._arrays import matmul, on_device, replace
from .._internal._checks import is_traced, require, warn_if
from .._internal._keys import split
from .._internal._steps import step
from .._internal._tracing import trace
from ..core._proxy import Fit
from ..sampling._drivers import Drivers
from ._backward import Learned, learn, own_values, walk
from ._blocks import LEAST_BLOCKS, PATHS, Paths, Source, affordable, simulate, source
from ._book import Part
from ._filtration import in_time_order
from ._step import Law, Step, fresh_drivers

_WIDEST_SHIFT = 3.0  # of the squared length: the paths' weights then leave 5% of them effective


class Sizes(NamedTuple):
    """The settings that all the methods on a netting set share."""

    fit: Fit | None
    paths: int | None
    training: int | None
    drivers: Drivers | None
    for_tails: bool


class NettingSet(NamedTuple):
    """The parts with their regressions, and the paths that will measure them.

    Attributes:
        key: of the times and the drivers between the dates.
        shift: the real world's mean of the drivers, in their order of time.
    """

    parts: list[Part]
    fits: list[Learned]
    origin: Source
    key: PRNGKeyArray
    shift: Float[Array, " drivers"] | None


class Holding(NamedTuple):
    """The netting set on a block of paths. Row `t` belongs to the step that leads to date `t`.

    Attributes:
        values: the proxies' values at the step's start.
        increments: the martingale's, over the step.
        residuals: the step's amount and change in value, less the increment. A value and all the
            residuals from its step on add up to the later flows, hedged, which have no bias.
        least: a bound on the value during the step, from the amounts that were seen.
        running: positive where any amount may follow.
        laws: of each part's martingale.
        fresh: which drivers the step reveals.
        z, shift: those drivers, and their mean in the real world.
    """

    values: Float[Array, "dates n"]
    increments: Float[Array, "dates n"]
    residuals: Float[Array, "dates n"]
    least: Float[Array, "dates n"]
    running: Float[Array, "dates n"]
    laws: list[Law]
    fresh: Int[Array, "dates fresh"]
    z: Float[Array, "dates fresh n"]
    shift: Float[Array, "dates fresh 1"] | None


Hold = Callable[[Float[Array, "n drivers"]], Holding]


def learn_parts(
    key: PRNGKeyArray,
    parts: list[Part],
    sizes: Sizes,
    real_world: ArrayLike | None,
    first_use: Callable[[NettingSet], Any] | None = None,
) -> NettingSet:
    """Fit each part. They share one order of the drivers, so that their martingales add up.

    `first_use` is as in `learn`, and is tried for a single part only.
    """
    learning, measuring, between = split(key, 3)
    joint = parts[0].scenario
    shift = None if real_world is None else _checked_shift(real_world, joint.shape, joint.dtype)
    if len(parts) > 1:
        every = Partial(_all_states, [part.scenario.paths for part in parts])
        joint = replace(joint, paths=trace(every, jax.ShapeDtypeStruct(joint.shape, joint.dtype)))
    joint, timeline = in_time_order(joint)
    fit, paths, training, drivers, for_tails = sizes
    widest = max((part.scenario for part in parts), key=lambda scenario: scenario.width)
    origin = source(measuring, drivers, paths or affordable(PATHS, widest), widest, LEAST_BLOCKS)
    if shift is not None and joint.rotation is not None:
        shift = matmul(joint.rotation, shift)
    netted, settings = NettingSet(parts, [], origin, between, shift), (fit, training, drivers)
    use = Partial(_with_fit, first_use, netted) if first_use and len(parts) == 1 else None
    fits = [
        learn(
            learning,
            replace(part.scenario, rotation=joint.rotation),
            timeline,
            *settings,
            part.exercisable,
            for_tails,
            use,
        )
        for part in parts
    ]
    return netted._replace(fits=fits)


def _with_fit(use: Callable[[NettingSet], Any], netted: NettingSet, learned: Learned) -> Any:
    return use(netted._replace(fits=[learned]))


def hold(netted: NettingSet, live: list[Part] | None, z: Float[Array, "n drivers"]) -> Holding:
    """The holding on the paths of the user's drivers `z`. `live` parts carry derivatives."""
    net, exercise, parts = None, None, netted.parts
    for k, (part, learned) in enumerate(zip(parts, netted.fits, strict=True)):
        paths = simulate(learned.scenario, z)
        paid = None if live is None else live[k].position * live[k].scenario.amounts(z)
        delivers = k + 1 < len(parts) and parts[k + 1].delivered
        terms = _Terms(part.position, part.exercisable, delivers, exercise)
        fitted = learned.steps, learned.limits, learned.ranges, own_values(learned, paths)
        net, exercise = _add_part(net, terms, *fitted, paths, paid, netted.shift)
    assert net is not None
    return net


class _Terms(NamedTuple):
    position: Float[Array, ""]
    exercisable: bool
    delivers: bool
    delivery: Int[Array, "1 n"] | None  # the date after which a delivered part is held


@step
def _add_part(
    net: Holding | None,
    terms: _Terms,
    steps: Step,
    limits: Float[Array, "dates 2"],
    ranges: Float[Array, "dates 2"],
    own: dict[int, Array],
    paths: Paths,
    paid: Float[Array, "dates n"] | None,
    shift: Array | None,
) -> tuple[Holding, Int[Array, "1 n"] | None]:
    """The holding with one more part, and the date at which that part delivers another."""
    found = walk(steps, limits[:, 0] if terms.exercisable else None, paths, own)
    count, dates = len(limits), jnp.arange(len(limits))[:, None]
    end = jnp.min(jnp.where(found.stops, dates, count - 1), axis=0, keepdims=True)
    held = dates <= end if terms.delivery is None else dates > terms.delivery
    pays = (dates == end) & (not terms.delivers) if terms.exercisable else held
    paid = pays * (terms.position * paths.amounts if paid is None else paid)
    size, least, most = terms.position * held, ranges[:, :1], ranges[:, 1:]
    starts = jnp.concatenate([jnp.full_like(found.values[:1], found.today), found.values[:-1]])
    values, increments = size * starts.clip(least, most), size * found.increments
    residuals = paid + jnp.diff(values, axis=0, append=0) - increments
    bound, running = size * jnp.where(size > 0, least, most), abs(size) * (abs(least) + abs(most))
    sums: Any = values, increments, residuals, bound, running
    laws = [Law(size[:, None] * found.law.terms, found.law.axes)]
    if net is not None:
        sums, laws = jax.tree.map(jnp.add, sums, tuple(net[:5])), net.laws + laws
    fresh, by_date = steps.frame.fresh, jax.vmap(fresh_drivers, (0, None))
    drivers = (
        by_date(fresh, paths.drivers),
        None if shift is None else by_date(fresh, shift[:, None]),
    )
    taken = jnp.any((dates == end) & (paths.amounts > 0), axis=0, keepdims=True)
    delivery = jnp.where(taken, end, count) if terms.delivers else None
    return Holding._make((*sums, laws, fresh, *drivers)), delivery


def _all_states(paths: list[Any], z: Array) -> list[Any]:
    return [one(z) for one in paths]


def _checked_shift(shift: Any, shape: tuple[int, ...], dtype: Any) -> Float[Array, " drivers"]:
    if is_traced(shift):
        raise TypeError("real_world cannot be traced. Give it as plain numbers.")
    means = np.asarray(shift, float)
    require(
        means.shape == shape[len(shape) - means.ndim :] and np.isfinite(means).all(),
        f"real_world must give a finite mean for the drivers, whose shape is {shape}; got the"
        f" shape {means.shape}.",
    )
    means = np.broadcast_to(means, shape).ravel()
    warn_if(
        means @ means > _WIDEST_SHIFT,
        "The real world lies far from the paths of the pricing measure, so few of them stand for"
        " it at the last dates. Raise `paths`, and see whether the figures hold.",
    )
    return on_device(means, dtype)
