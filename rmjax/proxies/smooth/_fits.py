"""The rounded shallow network, with settings that are given or that held-out rows choose."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._internal._checks import require, require_count
from ...core._proxy import Fit, Proxy
from ...core._sample import Sample, with_effort
from .._standard import BuiltInFit, Selection
from ..transforms._robust import LIMIT
from ._choice import Candidate, Networks, View

FEW_INPUTS, FEW_DIRECTIONS, ON_SLOPES = 12, 7, 0.3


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
    networks = Networks(width, decay, iterations, np.inf)
    if directions is not None:
        require_count(directions, "directions")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        aim = sample.objective
        only = Candidate("network", 0, aim.values, aim.derivatives, aim.per_input, directions)
        return networks.select(key, sample, [View(sample, False)], [only]).winner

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
    networks = Networks(width, decay, None, limit)

    def select(key: PRNGKeyArray, sample: Sample) -> Selection:
        sample = with_effort(sample, effort)
        origin, state = sample.origin, sample.in_state
        views = [View(sample, not origin.drivers)]
        if state is not None and origin.given:
            views = [View(state, True)]
        elif state is not None and in_state and not origin.plain:
            views.append(View(state, True))
        kinds: list[tuple[str, float, int | None]] = [
            ("differential network", ON_SLOPES, None),
            ("network", 0.0, None),
        ]
        if max(view.sample.x.shape[1] for view in views) > FEW_INPUTS:
            kinds.append(("narrow network", 0.0, FEW_DIRECTIONS))
        # Derivatives that failed their check keep their place, so that the shapes stay the same.
        candidates = [
            Candidate(name + " in the state" * of_state, index, 1.0, weight, False, most)
            for index, (view, of_state) in enumerate(views)
            for name, weight, most in kinds
            if not weight or view.dydx is not None or view.hints is not None
        ]
        return networks.select(key, sample, views, candidates)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        return select(key, sample).winner

    options: dict[str, Any] = {"uses_derivatives": True, "optional_derivatives": True}
    return BuiltInFit("proxies.best_network", run, weighs_slopes=True, select=select, **options)
