"""Trying candidate networks on some of the rows, and fitting the best to all."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import is_traced, require, require_count
from ..._internal._keys import split
from ..._internal._steps import light_step, map_blocks, on_device, reshaped, step, taken
from ...core._proxy import FitReport, OneOf, Proxy
from ...core._sample import Padded, Sample
from .._standard import Selection, Units, with_cost
from ..closed_form._relu import ReluNetwork
from ..closed_form._relu_loss import Layers
from ..transforms._best_of import TRIAL_EFFORT, conditional_errors, least_error
from ..transforms._state import InState
from ._polish import KNOTS, polish
from ._table import Table, tabulate
from ._training import (
    DIRECTIONS,
    MOST_INPUTS,
    Setting,
    Trained,
    averaged,
    train_candidate,
    values_of,
)

_POLISHED_FROM = 100  # rows
_TRIAL_ROWS, _HANDICAP = 4_096, 1.02


class View(NamedTuple):
    """A sample's rows by their drivers or by their state, and whether `in_state` applies."""

    sample: Sample
    of_state: bool


class Candidate(NamedTuple):
    """A `Setting` by name, without the sizes."""

    name: str
    view: int
    values: float
    derivatives: float
    per_input: bool
    directions: int | None


def default_iterations(rows: int) -> float:
    """60 at 7,000 rows; more where fewer rows make them cheap, or more rows make them worth it."""
    return 60 * min(max(rows / 7_000, 7_000 / rows) ** 0.5, 3)


@dataclasses.dataclass(frozen=True)
class Networks:
    width: int
    decay: float
    iterations: int | None
    limit: float

    def __post_init__(self) -> None:
        require_count(self.width, "width")
        if self.iterations is not None:
            require_count(self.iterations, "iterations")
        require(self.decay >= 0, f"decay must not be negative; got {self.decay}.")

    def select(
        self, key: PRNGKeyArray, sample: Sample, views: list[View], candidates: list[Candidate]
    ) -> Selection:
        shuffling, starting = split(key)
        count, dtype, effort = len(sample.y), sample.y.dtype, sample.objective.effort
        sizes, of_state = (
            tuple(x.sample.x.shape[1] for x in views),
            tuple(x.of_state for x in views),
        )
        knowns = tuple(x.sample.origin.known or x.sample.x.shape[1] for x in views)
        padded = [Padded.of(view.sample, max(sizes)) for view in views]
        tables = tabulate(
            shuffling, padded, knowns, *on_device((np.array(of_state), self.limit), dtype)
        )
        inputs, usual = tables.x.shape[-1], MOST_INPUTS if max(sizes) <= MOST_INPUTS else DIRECTIONS
        directions = [x.directions or usual for x in candidates]
        shape = self.width, min(inputs, -(-max(directions) // 8) * 8), min(directions) < inputs

        def settings(rows: int, effort: float) -> Setting:
            most = max(round((self.iterations or default_iterations(rows)) * effort), 1)
            # A pilot only ranks, which the last view can do.
            idle = [effort < TRIAL_EFFORT and x.view < len(views) - 1 for x in candidates]
            table: list[Any] = [
                (*x[1:5], kept, float(self.decay), rows, -1 if skipped else most)
                for x, kept, skipped in zip(candidates, directions, idle, strict=True)
            ]
            return Setting(*on_device([np.array(x) for x in zip(*table, strict=True)], dtype))

        def trained(settings: Setting) -> Trained:
            return train_candidate(starting, tables, settings, *shape)

        chosen, trials, index, errors = settings(count, effort), None, on_device(np.int32(0)), None
        if len(candidates) == 1:
            best = trained(chosen)
        else:
            require_count(count, "The number of rows, to choose among fits,", 4)
            tried = settings(
                min(round(0.75 * count), count - 1, _TRIAL_ROWS), min(effort, TRIAL_EFFORT)
            )
            networks = map_blocks(trained, tried, 1, "Trying networks", together=True)
            index, errors = _judged(tables, tried, networks, on_device(np.int32(count)))
            chosen, best = taken((chosen, networks), reshaped(index, 1))
            best, trials = (
                trained(chosen) if effort > TRIAL_EFFORT else best,
                (tried.view, errors, networks),
            )

        extra = None
        if knowns[0] < sizes[0] and effort >= 1 and count >= _POLISHED_FROM:
            extra = polish(tables, chosen, best)
        elif knowns[0] < sizes[0]:  # idle units keep the shape, so that compiled code serves both
            more = self.width + KNOTS
            zeros = [np.zeros(x, dtype) for x in ((inputs + 1, more), (more,), (inputs + 1,))]
            extra = Layers(*on_device(zeros))
        options, view = _proxies(tables, chosen, best, extra, trials, sizes, knowns, of_state)

        weight = taken(chosen.derivatives, 0)
        used = weight > 0 if is_traced(weight) else bool(weight)
        on_slopes = any(x.derivatives for x in candidates) if is_traced(used) else bool(used)
        options = [with_cost(self._reported(x, count, on_slopes), sample) for x in options]
        proxy = OneOf(tuple(options), view) if len(options) > 1 else options[0]
        shown = options[0] if effort >= TRIAL_EFFORT else options[-1]
        return Selection(proxy, shown, tuple(x.name for x in candidates), index, errors, used)

    def _reported(self, proxy: Any, rows: int, on_slopes: bool) -> Proxy:
        inputs = min(proxy.inputs, MOST_INPUTS)
        labels = rows * (1 + inputs * on_slopes)
        # The penalty and the early stop keep it from using more than it has labels for.
        counts = {
            "coefficients": min((inputs + 2) * (self.width + 1), labels),
            "observations": labels,
        }
        return replace(proxy, report=replace(proxy.report, used_derivatives=on_slopes, **counts))


@step
def _judged(
    tables: Table, settings: Setting, trials: Trained, count: Int[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, " candidates"]]:
    """The best trial, and each one's error on the rows after those that it has seen."""
    size = min(_TRIAL_ROWS, 3 * tables.y.shape[1] // 8)
    index = settings.rows[0] + jnp.arange(size)
    p, unit = tables.judging[0, index] * (index < count), tables.units.scale[0]

    def predicted(candidate: tuple[Array, Trained]) -> Array:
        table, (layers, _, loss, _) = tables.view(candidate[0]), candidate[1]
        both = jax.tree.map(lambda *x: jnp.stack(x), layers, averaged(layers, table))
        values = jax.lax.map(lambda x: values_of(x, table.x[index])[0] - table.y[index], both)
        misses = jnp.where(table.is_settled[None, index], 0, values * table.units.scale / unit)
        return jnp.where(jnp.isfinite(loss), misses, jnp.nan)

    misses = jax.lax.map(predicted, (settings.view, trials))
    errors = jnp.sqrt(conditional_errors(misses[:, 0], misses[:, 1], p / jnp.sum(p)))
    return least_error(errors, jnp.ones_like(unit), _HANDICAP), errors * unit


@light_step
def _proxies(
    tables: Table,
    chosen: Setting,
    best: Trained,
    extra: Layers | None,
    others: tuple[Array, Array, Trained] | None,
    sizes: tuple[int, ...],
    knowns: tuple[int, ...],
    of_state: tuple[bool, ...],
) -> tuple[list[Proxy], Int[Array, ""]]:
    """A proxy for each view, and the winner's view. Any other view has its best trial."""
    winner, options = chosen.view[0], []
    for view, (size, known) in enumerate(zip(sizes, knowns, strict=True)):
        table, own = jax.tree.map(lambda x, i=view: x[i], tables), taken(best, 0)
        if others is not None and len(sizes) > 1:
            trial = taken(others[2], jnp.argmin(jnp.where(others[0] == view, others[1], jnp.inf)))
            own = jax.tree.map(lambda x, y, i=view: jnp.where(winner == i, x, y), own, trial)
        hidden, amounts, linear = own.layers
        if extra is not None:
            hidden = jnp.hstack([hidden, extra.hidden])
            amounts = jnp.append(amounts, jnp.where(winner == view, extra.amounts, 0))
            linear += jnp.where(winner == view, extra.linear, 0)
        units = table.units
        units = Units(
            units.centre[:size], units.gain[:size], units.outward(linear[-1]), units.scale
        )
        report = FitReport(jnp.array(True), own.iterations, own.loss, 0, 0)
        layers = hidden[:size], hidden[-1], amounts, linear[:size]
        proxy: Proxy = ReluNetwork(units, *layers, 1.0, report=report)
        if of_state[view]:
            regions = (x[:, :known] for x in table.settled)
            proxy = InState(proxy, table.bends[:size], known, *regions, report=report)
        options.append(proxy)
    return options, winner
