"""The rounded shallow network, with settings that are given or that held-out rows choose."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import is_traced, require, require_count
from ..._internal._keys import split
from ..._internal._steps import light_step, map_blocks, on_device, step, taken
from ...core._proxy import Fit, FitReport, OneOf, Proxy
from ...core._sample import Padded, Sample, with_effort
from .._standard import BuiltInFit, Selection, Units, with_cost
from ..closed_form._relu import ReluNetwork
from ..closed_form._relu_loss import Layers
from ..transforms._best_of import TRIAL_EFFORT, conditional_errors, least_error
from ..transforms._robust import LIMIT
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

FEW_INPUTS, FEW_DIRECTIONS, ON_SLOPES = 12, 7, 0.3
_POLISHED_FROM = 100  # rows
_TRIAL_ROWS, _HANDICAP = 4_096, 1.02


class _Candidate(NamedTuple):
    name: str
    view: int
    values: float
    derivatives: float
    per_input: bool
    directions: int | None


def smooth_network(
    *,
    width: int = 64,
    directions: int | None = None,
    decay: float = 0.5,
    iterations: int | None = None,
) -> Fit:
    """The network of `relu(skip=True, rounded=True)`, trained so that it needs no tuning.

    It minimises `log(loss) + decay * |weights|^2 / rows`, whose penalty matters only as much as the
    labels are noisy. L-BFGS moves the hidden layer, and the last is solved exactly at every step.
    With few labels for its coefficients it stops early, by an eighth of the rows. Where some
    inputs are inner drivers, a regression on the residuals corrects its conditional value. One
    compilation serves all samples of up to 8,192 rows.

    Args:
        directions: first reduce the inputs to this many directions: those in which the derivatives
            are largest, or without any, those in which the labels vary. By default this is done,
            with 48, only if there are more than 64 inputs.
        iterations: the most that L-BFGS may take: by default 60 at 7,000 rows, and up to 180
            where fewer rows make them cheap or more rows make them worth it.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (500, 2))
    >>> proxy = rmjax.proxies.smooth_network()(jax.random.key(1), rmjax.Sample(x, x[:, 1] ** 2))
    >>> round(float(rmjax.conditional(proxy, [0.0])), 1)
    1.0
    """
    networks = _Networks(width, decay, iterations, np.inf)
    if directions is not None:
        require_count(directions, "directions")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        aim = sample.objective
        only = _Candidate("network", 0, aim.values, aim.derivatives, aim.per_input, directions)
        return networks.select(key, [sample], [False], [only]).winner

    return BuiltInFit("proxies.smooth_network", run, weighs_slopes=True)


def best_network(
    *,
    width: int = 64,
    decay: float = 0.5,
    limit: float = LIMIT,
    effort: float = 1.0,
    in_state: bool = True,
) -> Fit:
    """The best of up to six `smooth_network`s, as held-out rows judge them. `estimate` uses it.

    They are those of `rmjax.candidates`: on the drivers or `in_state`, and with derivatives, on
    values alone, or on values in seven directions. Each is `robust`. So this is `best_of` those
    fits, but all the trials and the last fit run through one compiled step.

    Args:
        width, decay: as in `smooth_network`.
        limit: as in `robust`.
        effort: the share of the usual iterations. At a quarter or less the best trial is the
            result, and below that only the sample's last kind of input is tried.
        in_state: whether a sample of the drivers is tried in the state too.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("put")
    >>> sample = rmjax.sampler(derivatives=True)(key, problem, 512)
    >>> rmjax.proxies.best_network()(key, sample).report.evaluations
    512
    """
    require(limit >= 1, f"limit must be a number from 1 up; got {limit}.")
    require(0 < effort <= 1, f"effort must be a share in (0, 1]; got {effort}.")
    networks = _Networks(width, decay, None, limit)

    def select(key: PRNGKeyArray, sample: Sample) -> Selection:
        sample = with_effort(sample, effort)
        origin, state = sample.origin, sample.in_state
        views = [(sample, not origin.drivers)] if state is None or not origin.given else []
        views += (
            [(state, True)]
            if state is not None and (origin.given or (in_state and not origin.plain))
            else []
        )
        candidates = []
        for index, (view, of_state) in enumerate(views):
            kinds: list[tuple[str, float, int | None]] = [
                ("differential network", ON_SLOPES, None),
                ("network", 0.0, None),
            ]
            if max(x.x.shape[1] for x, _ in views) > FEW_INPUTS:
                kinds.append(("narrow network", 0.0, FEW_DIRECTIONS))
            candidates += [
                _Candidate(name + " in the state" * of_state, index, 1.0, weight, False, most)
                for name, weight, most in kinds
                if not weight or view.dydx is not None or view.hints is not None
            ]
        return networks.select(key, *map(list, zip(*views, strict=True)), candidates, sample)  # type: ignore[call-arg]

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        return select(key, sample).winner

    options: dict[str, Any] = {"uses_derivatives": True, "optional_derivatives": True}
    return BuiltInFit("proxies.best_network", run, weighs_slopes=True, select=select, **options)


def default_iterations(rows: int) -> float:
    """60 at 7,000 rows; more where fewer rows make them cheap, or more rows make them worth it."""
    return 60 * min(max(rows / 7_000, 7_000 / rows) ** 0.5, 3)


@dataclasses.dataclass(frozen=True)
class _Networks:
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
        self,
        key: PRNGKeyArray,
        views: list[Sample],
        of_state: list[bool],
        candidates: list[_Candidate],
        whole: Sample | None = None,
    ) -> Selection:
        """Try the candidates on some of the rows, and fit the best to all."""
        whole, (shuffling, starting) = whole or views[0], split(key)
        (count, _), dtype, effort = whole.x.shape, whole.y.dtype, whole.objective.effort
        sizes = tuple(view.x.shape[1] for view in views)
        knowns = tuple(view.origin.known or view.x.shape[1] for view in views)
        padded = [Padded.of(view, max(sizes)) for view in views]
        flags, limit = on_device((np.array(of_state), self.limit), dtype)
        tables = tabulate(shuffling, padded, knowns, flags, limit)
        inputs, usual = tables.x.shape[-1], MOST_INPUTS if max(sizes) <= MOST_INPUTS else DIRECTIONS
        directions = [x.directions or usual for x in candidates]
        shape = self.width, min(inputs, -(-max(directions) // 8) * 8), min(directions) < inputs

        def settings(rows: int, effort: float) -> Setting:
            most = max(round((self.iterations or default_iterations(rows)) * effort), 1)
            _, view, values, derivatives, per_input, _ = zip(*candidates, strict=True)
            own = np.int32(view), values, derivatives, per_input, np.int32(directions)
            shared = (
                np.full(len(view), self.decay),
                *np.int32([[rows], [most]]).repeat(len(view), 1),
            )
            if effort < TRIAL_EFFORT:  # a pilot only ranks, which the last view can do
                shared[2][np.array(view) < len(views) - 1] = -1
            return on_device(Setting(*map(np.array, own), *shared), dtype)  # type: ignore[arg-type]

        def trained(settings: Setting) -> Trained:
            return train_candidate(starting, tables, settings, *shape)

        index, errors, trials = on_device(np.int32(0)), None, None
        if len(candidates) > 1:
            require_count(count, "The number of rows, to choose among fits,", 4)
            seen = min(round(0.75 * count), count - 1, _TRIAL_ROWS)
            tried = settings(seen, min(effort, TRIAL_EFFORT))
            trials = map_blocks(trained, tried, 1, "Trying networks", together=True)
            index, errors = _judged(tables, tried, trials, on_device(np.int32(count)))
        place = index[None] if is_traced(index) else np.asarray(index)[None]
        chosen = taken(settings(count, effort), place)
        quick = trials is not None and effort <= TRIAL_EFFORT
        best = taken(trials, place) if quick else trained(chosen)
        extra = None
        if knowns[0] < sizes[0] and (effort < 1 or count < _POLISHED_FROM):
            # Idle units keep the shape, so that the code which is compiled for a proxy serves all.
            more = self.width + KNOTS
            extra = on_device(Layers(*map(np.zeros, ((inputs + 1, more), more, inputs + 1))), dtype)
        elif knowns[0] < sizes[0]:
            extra = polish(tables, chosen, best)
        others = None if trials is None else (tried.view, errors, trials)
        options = _proxies(tables, chosen, best, extra, others, sizes, knowns, tuple(of_state))
        return _selection(options, whole, candidates, index, errors, chosen, self.width)


@step
def _judged(
    tables: Table, settings: Setting, trials: Trained, count: Int[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, " candidates"]]:
    """The best trial, and each one's error on the rows after those that it has seen."""
    size = min(_TRIAL_ROWS, 3 * tables.y.shape[1] // 8)
    index = settings.count[0] + jnp.arange(size)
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


def _selection(
    found: tuple[list[Proxy], Array],
    sample: Sample,
    candidates: list[_Candidate],
    index: Array,
    errors: Array | None,
    chosen: Setting,
    width: int,
) -> Selection:
    used = (
        chosen.derivatives[0] > 0 if is_traced(chosen) else bool(np.asarray(chosen.derivatives)[0])
    )
    on_slopes = any(x.derivatives for x in candidates) if is_traced(used) else used
    options = []
    for proxy in found[0]:
        inputs = min(proxy.inputs, MOST_INPUTS)
        labels = len(sample.y) * (1 + inputs * on_slopes)
        # The penalty and the early stop keep it from using more than it has labels for.
        counts = {"coefficients": min((inputs + 2) * (width + 1), labels), "observations": labels}
        report = replace(proxy.report, used_derivatives=on_slopes, **counts)
        options.append(with_cost(replace(proxy, report=report), sample))
    proxy = OneOf(tuple(options), found[1]) if len(options) > 1 else options[0]
    return Selection(proxy, options[0], tuple(x.name for x in candidates), index, errors, used)
