"""Independent replicates, each of which measures the proxy and checks it on fresh paths."""

import math
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import as_count, on_device, reshaped, take_rows
from ..._internal._blocks import map_tasks
from ..._internal._checks import require_finite
from ...core._numpy_models import Batched
from ...core._problem import Problem, require_problem
from ...core._risk import HALVES, KeptRows, Plan
from ...sampling._drivers import Net
from ...sampling._pool import Batch, Pool, choose, relevance, tails_of
from ..methods._value import ProxyValue
from ._cost import work_of
from ._plan import with_pools_for
from ._rounds import EXPLORING, Guide, nets_for
from ._simulate import Tile, residuals_outside, simulate

Residuals: TypeAlias = Float[Array, "replicates batch *positions"]


class Replicates(NamedTuple):
    """The results of `replicate`, each with an entry for every replicate.

    Attributes:
        batches: the scenarios that were chosen.
        pools: the last pool that was measured.
        first, second: each scenario's mean loss less the proxy, on two independent sets of paths.
        rows: of a NumPy model, the calls that a later run can start from.
        beside: if they measure a guide's `proxy`, the same replicates for its value.
    """

    batches: Batch
    pools: Pool
    first: Float[Array, "replicates batch *positions"]
    second: Float[Array, "replicates batch *positions"]
    rows: KeptRows | None = None
    beside: "Replicates | None" = None


def replicate(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, start: int = 0
) -> Replicates:
    """Measure a guide's value on pools, and simulate fresh paths in scenarios chosen from them.

    Args:
        key: it may be the one that `learn` had, since the two use different streams of it.
        start: the number of the first replicate, if earlier ones have been run.
    """
    problem = require_problem(problem)
    batches, pools = choose_replicates(key, problem, plan, guide, start)
    found = Replicates(batches, pools, *_simulated(key, problem, plan, guide, batches, start))
    if guide.proxy is None:
        return found
    value, z = ProxyValue(problem, guide.proxy, "state"), batches.z
    guesses = value.on_rows(reshaped(z, batches.guesses.size, z.shape[2]))
    require_finite(guesses, "The values of the fit's proxy")
    plan = with_pools_for(plan, work_of(value, take_rows(z, (0, 0))))
    own, pools = choose_replicates(key, problem, plan, guide._replace(value=value), start)
    own = batches._replace(guesses=reshaped(guesses, *z.shape[:2]), summary=own.summary)
    shift = batches.guesses - own.guesses
    return Replicates(own, pools, found.first + shift, found.second + shift, beside=found)


def choose_replicates(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, start: int = 0
) -> tuple[Batch, Pool]:
    """For each replicate, the scenarios that it will simulate, and the pool that they are from."""
    aim = guide.value, guide.source, tails_of(problem, plan.levels)
    scenarios = as_count(plan.scenarios)

    def chosen(stream: Int[Array, ""]) -> tuple[Batch, Pool]:
        net = nets_for(key, problem, stream)[0]
        return choose(net, *aim, plan.pool, plan.batch, scenarios, plan.pools, EXPLORING)

    return map_tasks(chosen, HALVES * np.arange(start, plan.replicates, dtype=np.int32), "Valuing")


def simulate_halves(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, batches: Batch, start: int = 0
) -> tuple[Residuals, Residuals]:
    """The residuals in the replicates' scenarios, on each of two independent sets of paths."""
    return _simulated(key, problem, plan, guide, batches, start)[:2]


def _simulated(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, batches: Batch, start: int
) -> tuple[Array, Array, KeptRows | None]:
    tile, count = Tile.of(problem, plan), plan.replicates - start
    scenarios, paths = as_count(plan.scenarios), as_count(plan.paths)
    martingale = guide.value if plan.martingale and guide.value.follows_paths else None
    halves, places = np.indices((HALVES, count), np.int32).reshape(2, -1)
    streams = HALVES * (start + places) + halves

    def paths_net(stream: Int[Array, ""]) -> Net:
        return nets_for(key, problem, stream)[1]

    def half(task: tuple[Int[Array, ""], Int[Array, ""]]) -> Array:
        net, batch = paths_net(task[0]), take_rows(batches, task[1])
        return simulate(net, problem, martingale, batch, guide.paths, scenarios, paths, tile)[0]

    if isinstance(problem.inner, Batched):
        nets, twice = map_tasks(paths_net, streams), take_rows(batches, places)
        sizes = plan.scenarios, plan.paths
        residuals, rows = residuals_outside(nets, problem, martingale, twice, guide.paths, *sizes)
        kept = _weighted(rows, twice, tails_of(problem, plan.levels))
    else:
        residuals, kept = map_tasks(half, (streams, places), "Simulating"), None
    return take_rows(residuals, np.s_[:count]), take_rows(residuals, np.s_[count:]), kept


def _weighted(rows: KeptRows, batches: Batch, tails: Array) -> KeptRows:
    """Calls by batch, scenario and path as one table, with their scenarios' weights too."""
    shape = rows.y.shape
    ratios = np.asarray(batches.weights)[:, : shape[1], None]
    weights = relevance(ratios, np.asarray(tails))  # type: ignore[arg-type]
    rows = rows._replace(weights=on_device(np.asarray(rows.weights) * weights))
    return jax.tree.map(lambda x: reshaped(x, math.prod(shape), *x.shape[3:]), rows)
