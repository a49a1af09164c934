"""The default estimator's network, as a fit of any sample."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._internal._arrays import as_count, on_device, replace
from ..._internal._checks import require, require_count
from ..._internal._steps import step
from ...core._proxy import Abilities, Fit, Proxy
from ...core._sample import Padded, Sample
from .._fit import make_fit
from ..closed_form._relu import ReluNetwork
from ..transforms._best_of import best_of
from ..transforms._objectives import LIMIT, differential, robust
from ..transforms._state import in_state as in_the_state
from . import _shallow as shallow
from ._shallow import DECAY, ON_SLOPES, STEPS, ShallowShape, TrainedNetwork, TrainingRows

_ITERATIONS = 60  # by default. Each is so many of Adam's steps that they make its usual number.


def smooth_network(*, width: int = 64, decay: float = DECAY, iterations: int | None = None) -> Fit:
    """The network of `relu(skip=True, rounded=True)`, trained so that it needs no tuning.

    It minimises `log(loss) + decay * |weights|^2 / rows`, whose penalty matters only as much as the
    labels are noisy. Adam moves both layers, and a ridge regression then corrects the last. A tenth
    of the rows is held out, and `report.loss` is the error on those. One compilation serves all
    samples of up to 8,192 rows. It is the network that `rmjax.estimate` fits.

    Args:
        iterations: passes of 40 minibatches of 256 rows; by default 60.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (500, 2))
    >>> proxy = rmjax.proxies.smooth_network()(jax.random.key(1), rmjax.Sample(x, x[:, 1] ** 2))
    >>> round(float(rmjax.conditional(proxy, [0.0])), 1)
    1.0
    """
    width = require_count(width, "width")
    most = _ITERATIONS if iterations is None else require_count(iterations, "iterations")
    require(decay >= 0, f"decay must not be negative; got {decay}.")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        aim, derivatives = sample.objective, bool(sample.objective.derivatives)
        on_slopes = on_device(aim.derivatives / max(aim.values, 1e-3), sample.y.dtype)
        steps = as_count(max(round(most * aim.effort * STEPS / _ITERATIONS), 1))
        proxy, trained = _fitted(Padded.of(sample), width, on_slopes, steps, decay, derivatives)
        return replace(proxy, report=trained.report(len(sample.y), derivatives))

    abilities = Abilities(
        "proxies.smooth_network",
        closed_form=True,
        derivatives="when asked",
        weighs_derivatives=True,
    )
    return make_fit(run, abilities)


@functools.partial(step, work="tiled")
def _fitted(
    padded: Padded, width: int, on_slopes: Array, steps: Array, decay: float, derivatives: bool
) -> tuple[ReluNetwork, TrainedNetwork]:
    dydx = jnp.where(padded.trust[:, None] > 0, padded.dydx, jnp.nan) if derivatives else None
    rows = TrainingRows(padded.x, padded.y[:, None], dydx, padded.probabilities, padded.used)
    shape = ShallowShape(padded.x.shape[1], width)
    task = shallow.prepare(rows, shape, on_slopes)
    trained = shallow.read_out(task, shallow.descend(task, steps, shape, decay), steps, shape)
    return trained.network.as_proxy(np.arange(shape.known)), trained


def best_network(
    *,
    width: int = 64,
    decay: float = DECAY,
    limit: float = LIMIT,
    effort: float = 1.0,
    in_state: bool = True,
) -> Fit:
    """The best of four `robust` `smooth_network`s: with derivatives or not, `in_state` or not.

    Args:
        width, decay: as in `smooth_network`.
        limit: as in `robust`.
        effort: the share of the usual iterations.
        in_state: whether a sample of the drivers is tried in the state too.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("put")
    >>> sample = rmjax.sampler(derivatives=True)(key, problem, 512)
    >>> rmjax.proxies.best_network()(key, sample).report.evaluations
    512
    """
    require(0 < effort <= 1, f"effort must be a share in (0, 1]; got {effort}.")
    iterations = max(round(effort * _ITERATIONS), 1)
    network = smooth_network(width=width, decay=decay, iterations=iterations)
    twin = differential(network, derivatives=ON_SLOPES, per_input=False)
    fits = {
        "differential network": robust(twin, limit=limit),
        "network": robust(network, limit=limit),
    }
    of_state = {f"{name} in the state": in_the_state(fit) for name, fit in fits.items()}
    return best_of(fits, of_state if in_state else {})
