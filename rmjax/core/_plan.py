"""The sizes of one run of the default estimator."""

import dataclasses
from typing import NamedTuple

import jax

BATCHES = 2  # in a round of learning
HALVES = 2  # of a replicate's paths


class Round(NamedTuple):
    """A round of learning: two batches of so many scenarios, their paths, and the fit's steps."""

    scenarios: int
    paths: int
    steps: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """All the sizes of a run of `rmjax.estimate`. Given again, it repeats the answer.

    It holds no arrays, so it passes through `jit` as a constant. `rmjax.engine.plan_for` makes one,
    and `dataclasses.replace` changes it.

    Attributes:
        levels: the level of the result, and then any others.
        rounds: those in which the proxy is learned.
        replicates: how many independent estimates then correct it, at most 32.
        scenarios, paths: a replicate simulates so many scenarios, each on two sets of these paths.
        pools: a replicate measures the proxy on so many pools.
        pool, batch: the scenarios in a pool, and the most that are chosen from one.
        group: so many scenarios share their paths.
        martingale: whether the proxy reads the paths too, and is each path's control variate. It
            then learns from one path a scenario.
        width, knots: the network's trained units, and its fixed ones along each input.
        views: what the networks read: the `"state"`, the outer `"drivers"`, or one of each.
        derivatives: whether networks are tried on the payoff's derivatives too.
        aimed: whether pools are drawn toward the tail.
        turned: whether Sobol's first column goes along the paths' steepest direction.
        stretch: the paths' standard deviation along that direction.
    """

    levels: tuple[float, ...]
    rounds: tuple[Round, ...] = ()
    replicates: int = 0
    scenarios: int = 0
    paths: int = 0
    pools: int = 0
    pool: int = 0
    batch: int
    group: int
    martingale: bool
    width: int
    knots: int
    views: tuple[str, ...]
    derivatives: bool
    aimed: bool
    turned: bool
    stretch: float

    @property
    def training(self) -> int:
        """The calls of `inner` that the proxy is fitted to."""
        return sum(BATCHES * each.scenarios * each.paths for each in self.rounds)

    @property
    def checking(self) -> int:
        """The calls of `inner` that then correct it."""
        return self.replicates * HALVES * self.scenarios * self.paths
