"""Gaussian processes that get the most out of few, accurate rows."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._arrays import on_device
from ..._internal._blocks import one_blas_thread
from ..._internal._keys import host_generator
from ..._internal._progress import announce
from ..._internal._steps import require_values
from ...core._proxy import Abilities, Fit, FitReport, Proxy, saved_as
from ...core._sample import Sample
from .._fit import make_fit
from .._holdout import best_shares, outer_rows
from .._standard import StandardProxy, Units
from ._gaussian_process import (
    KERNELS,
    Observations,
    Posterior,
    Prior,
    correlations,
    derivatives,
    improved,
    posterior,
)
from ._kernels import MAX_ROWS, require_few_rows

# Rows and iterations. A step costs the cube of the rows, so most steps are taken on few of them.
_FIRST_ROWS, _FIRST_ITERATIONS = 400, 50
_STAGES = ((_FIRST_ROWS, _FIRST_ITERATIONS), (1_000, 8), (2_000, 2))
_MOST_DIRECTIONS = 3
_OUTER_PART = 4  # a quarter of the rows is held out at the edge, and another in the tails
_SHRINKAGE = 0.3  # of the least error: the cost of moving a whole share away from the usual ones
# The Gaussian kernel can predict held-out rows best and still go far astray beyond them. So it is
# taken to have a further error, of this many times the one that they show.
_GAUSSIAN_PENALTY = 1.4
_BLOCK_NUMBERS = 2**17  # in a temporary array, when the proxy is evaluated


@saved_as("emulator-part", lambda part: part.kernel in KERNELS)
class ProcessMean(eqx.Module):
    """One process's mean: `coefficients` times 1, the inputs, and the points' correlations.

    Each coefficient is the sum of two numbers, so that float32 holds 48 of its bits.
    """

    projection: Float[Array, "inputs features"]
    coefficients: Float[Array, "2 1+inputs+n"]
    kernel: str = eqx.field(static=True)


@saved_as("emulator")
class Emulator(StandardProxy):
    """A sum of the means of Gaussian processes on the same standardised `points`.

    Its terms cancel to ten digits or so, of which float32 would leave none. So the sum and its
    derivatives are taken by NumPy on the host.
    """

    points: Float[Array, "n inputs"]
    parts: tuple[ProcessMean, ...]

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return self.units.outward(_derivative(0, self.units.inward(x), (self.points, self.parts)))

    def _on_rows(self, x: Float[np.ndarray, "n inputs"]) -> Float[np.ndarray, " n"]:
        units = jax.tree.map(np.asarray, self.units)
        return units.outward(_on_host(0, units.inward(x), (self.points, self.parts)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: int, u: Float[Array, " inputs"], fitted: PyTree) -> Array:
    """The value, the gradient or the Hessian, in standard units."""
    result = jax.ShapeDtypeStruct(u.shape * order, u.dtype)
    host = partial(_on_host, order)
    return jax.pure_callback(host, result, u, fitted, vmap_method="expand_dims")


@partial(_derivative.defjvp, symbolic_zeros=True)
def _next_derivative(order: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    if order == 2 or not all(isinstance(x, zero) for x in jax.tree.leaves(tangents[1])):
        raise TypeError("An emulator has only first and second derivatives, and to its inputs.")
    slopes = _derivative(order + 1, *primals)
    step = jnp.broadcast_to(tangents[0], slopes.shape)
    return _derivative(order, *primals), jnp.sum(slopes * step, axis=-1)


def _on_host(
    order: int, u: Float[Array | np.ndarray, "*batch inputs"], fitted: PyTree
) -> np.ndarray:
    """The matrices in `fitted` may have further leading axes of length 1, from `vmap`."""
    points, parts = jax.tree.map(lambda x: np.asarray(x, float).reshape(x.shape[-2:]), fitted)
    rows = np.asarray(u, float).reshape(-1, u.shape[-1])
    size = max(_BLOCK_NUMBERS // (points.size if order == 2 else len(points)), 16)
    blocks = np.array_split(rows, len(rows) // size + 1)
    found = np.concatenate([sum(_of_part(order, p, points, b) for p in parts) for b in blocks])
    return found.reshape(u.shape[:-1] + found.shape[1:]).astype(u.dtype)


def _of_part(order: int, part: PyTree, points: np.ndarray, u: np.ndarray) -> np.ndarray:
    offset, linear, weights = np.split(part.coefficients.sum(axis=0), [1, 1 + u.shape[1]])
    z, others = u @ part.projection, points @ part.projection
    squares = scipy.spatial.distance.cdist(z, others, "sqeuclidean")
    values, slopes = correlations(part.kernel, squares.copy())
    if order == 0:
        return offset + u @ linear + values @ weights
    metric, pulls = part.projection @ part.projection.T, 2 * slopes * weights
    if order == 1:
        return linear + (pulls.sum(axis=1)[:, None] * u - pulls @ points) @ metric
    steps = (u[:, None] - points) @ metric
    second = values / 4 if part.kernel == "gaussian" else 25 / 12 * np.exp(-np.sqrt(5 * squares))
    bends = 4 * weights * second
    return (steps * bends[:, :, None]).mT @ steps + pulls.sum(axis=1)[:, None, None] * metric


def emulator() -> Fit:
    """Gaussian processes for a smooth function of many inputs, known at up to 5,000 rows.

    The labels' covariance at the standardised inputs `u` and `v` is

        a * kernel(sum_j ((u_j - v_j) / length_j)^2 + sum_k (w_k . (u - v))^2) + b * u . v + noise,

    with all its parameters at the maximum of the likelihood of up to 2,000 rows. One process has
    the Gaussian kernel and one Matérn's of order 5/2. Others add up to three directions `w_k`, as
    the weights of a basket are one, while each gains what Schwarz's criterion asks. The proxy is a
    mix of their means, chosen on rows that are left out one by one, and together at the edge and in
    the tails. It leans to Matérn's kernel, which extrapolates more safely. A row's noise is
    inversely proportional to its weight.

    The search runs in NumPy, so this fit cannot be put under `jit`; its proxy can, and has first
    and second derivatives to its inputs. The proxy's terms cancel to more digits than float32 has,
    so it adds them on the host, in float64. `gaussian_process` is coarser and quicker, takes
    categories, and gives a proxy that stays on the device.

    >>> import jax, numpy as np, rmjax
    >>> x = np.random.default_rng(0).normal(size=(100, 6))
    >>> proxy = rmjax.proxies.emulator()(jax.random.key(0), rmjax.Sample(x, np.tanh(x.mean(1))))
    >>> round(float(proxy(np.full(6, 0.5))), 3)
    0.462
    """

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_values("proxies.emulator", key, sample)
        require_few_rows("proxies.emulator", len(sample.y))
        return conditioned(learn_covariances(key, sample), key, sample)

    return make_fit(run, Abilities("proxies.emulator", most_rows=MAX_ROWS))


class Covariances(NamedTuple):
    """What the likelihood has found, in these units, from this many rows; and any fixed mix."""

    units: Units
    priors: list[Prior]
    rows: int
    mix: tuple[Float[np.ndarray, " priors"], float] | None = None


@one_blas_thread()
def learn_covariances(
    key: PRNGKeyArray, sample: Sample, start: Covariances | None = None
) -> Covariances:
    """The slow half of the fit. It goes on from `start`, which was learned on part of the rows."""
    if len(sample.y) <= _FIRST_ROWS:
        start = None  # a few more rows may then show other directions
    units = _units(sample) if start is None else start.units
    data, effort = _standardised(key, sample, units), sample.objective.effort
    if start is None:
        priors, seen = _first_priors(data.rows(slice(_FIRST_ROWS))), min(len(data.y), _FIRST_ROWS)
    else:
        priors, seen = start.priors, start.rows
    for most, iterations in _STAGES:
        if (rows := min(most, len(data.y))) > seen:
            if rows > _FIRST_ROWS:
                priors = _best_of_each_kernel(priors)
            steps, seen = math.ceil(iterations * effort), rows
            priors = [improved(prior, data.rows(slice(rows)), steps) for prior in priors]
    return Covariances(units, priors, seen)


@one_blas_thread()
def conditioned(covariances: Covariances, key: PRNGKeyArray, sample: Sample) -> Emulator:
    """The quick half of the fit: the mix of the processes' means, given the sample's rows."""
    units, priors, _, mix = covariances
    data, put = _standardised(key, sample, units), partial(on_device, dtype=sample.x.dtype)
    posteriors = _posteriors(priors, data)
    (shares, loss), parts = mix or _best_mix(priors, data, posteriors), []
    for k in np.flatnonzero(shares).tolist():
        prior, found = priors[k], posteriors(k)
        terms = found.offset, prior.linear * found.coefficients @ data.u, found.coefficients
        exact = shares[k] * np.hstack(terms)
        halves = np.stack([_rounded(exact), _rounded(exact - _rounded(exact))])
        parts.append(ProcessMean(put(_rounded(prior.projection)), put(halves), prior.kernel))
    rows, iterations = len(data.y), sum(prior.iterations for prior in priors)
    report = FitReport(put(True), put(iterations), put(loss), rows, rows)
    return Emulator(put(units), put(data.u), tuple(parts), report=report)


@one_blas_thread()
def with_fixed_mix(covariances: Covariances, key: PRNGKeyArray, sample: Sample) -> Covariances:
    """With the mix that suits these rows, `conditioned` takes a third of its time."""
    data, priors = _standardised(key, sample, covariances.units), covariances.priors
    return covariances._replace(mix=_best_mix(priors, data, _posteriors(priors, data)))


def _posteriors(priors: list[Prior], data: Observations) -> Callable[[int], Posterior]:
    """What the proxy keeps is rounded first, so that it is the same function in either dtype."""
    return cache(lambda k: posterior(priors[k], data, _rounded(priors[k].projection)))


def _weighted_rows(sample: Sample) -> tuple[Float[np.ndarray, "n inputs+1"], np.ndarray]:
    """The inputs and the label of the rows that have weight, and those weights."""
    p = np.ones(len(sample.y)) if sample.weights is None else np.asarray(sample.weights, float)
    kept = p > 1e-12 * p.max()
    return np.column_stack([sample.x, sample.y]).astype(float)[kept], p[kept]


def _units(sample: Sample) -> Units:
    table, _ = _weighted_rows(sample)
    centre = table.mean(axis=0).astype(sample.x.dtype).astype(float)
    width = np.ptp(table, axis=0)
    spread = width * np.std(table / np.where(width > 0, width, 1), axis=0)
    gain = (1 / np.where(spread > 0, spread, np.inf)).astype(sample.x.dtype).astype(float)
    scale = spread[-1] or abs(centre[-1]) or 1.0  # further rows may differ from these
    return Units(centre[:-1], gain[:-1], centre[-1], scale)  # type: ignore[arg-type]


def _standardised(key: PRNGKeyArray, sample: Sample, units: Units) -> Observations:
    """The rows that have weight, shuffled."""
    table, p = _weighted_rows(sample)
    order = host_generator(key).permutation(len(p))
    u, y = (table[order, :-1] - units.centre) * units.gain, table[order, -1] - units.offset
    return Observations(_rounded(u), y / units.scale, p.mean() / p[order])


def _rounded(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).astype(float)


def _first_priors(data: Observations) -> list[Prior]:
    """Both kernels without directions, and Matérn's with each number of them that pays.

    Then come the Gaussian kernel with all those directions, and a plain Matérn kernel, which has no
    linear term and no prior on its length scales.
    """
    (rows, inputs), best = data.u.shape, partial(improved, data=data, iterations=_FIRST_ITERATIONS)
    found = [best(Prior.first(kernel, inputs)) for kernel in KERNELS]
    # A direction is tried only with three rows for each parameter.
    for count in range(min(_MOST_DIRECTIONS, inputs - 1, rows // (3 * inputs) - 1)):
        announce("Finding the process's directions", count, _MOST_DIRECTIONS)
        starts = [_along_steepest(found[-1], data)]
        starts += [_along_slope(found[-1], data)] if count == 0 else []
        wider = min(map(best, starts), key=lambda prior: prior.loss)
        if found[-1].loss - wider.loss < inputs * math.log(rows) / 2:
            break
        found.append(wider)
    if len(found) > len(KERNELS):
        found.append(best(found[-1]._replace(kernel="gaussian")))
    return [*found, best(found[1]._replace(has_linear=False, spread=math.inf))]


def _along_steepest(prior: Prior, data: Observations) -> Prior:
    """A further free direction: that in which the loss falls fastest, among inputs that matter."""
    sizes = np.sqrt(prior.gains * prior.gains.max())
    curvature = derivatives(prior, data, posterior(prior, data)).curvature * np.outer(sizes, sizes)
    return prior.with_direction(sizes * np.linalg.eigh(curvature)[1][:, 0] / 2)


def _along_slope(prior: Prior, data: Observations) -> Prior:
    """A first direction that takes over from the length scales: that of the best plane."""
    slope, start = np.linalg.lstsq(data.u, data.y)[0], Prior.first(prior.kernel, prior.inputs)
    start.parameters[2:] = np.maximum(prior.parameters[2:] - 2, -12)
    return start.with_direction(slope / max(2 * float(np.linalg.norm(slope)), 1e-30))


def _best_of_each_kernel(priors: list[Prior]) -> list[Prior]:
    """By Schwarz's criterion on the rows of the first stage."""

    def score(prior: Prior) -> float:
        return prior.loss + len(prior.parameters) * math.log(_FIRST_ROWS) / 2

    full = [prior for prior in priors if prior.has_linear]
    return [min((x for x in full if x.kernel == kernel), key=score) for kernel in KERNELS]


def _best_mix(
    priors: list[Prior], data: Observations, posteriors: Callable[[int], Posterior]
) -> tuple[Float[np.ndarray, " priors"], float]:
    """The shares with the least held-out error, drawn toward equal ones for Matérn's processes.

    The second result is their mean squared error on rows that are left out one by one.
    """
    blocks = [order[: len(order) // _OUTER_PART] for order in outer_rows(data.u, data.y)]
    deviations = np.sqrt(data.noise_shares[np.concatenate([np.arange(len(data.y)), *blocks])])
    whole = np.array([posteriors(k).held_out_errors(blocks) for k in range(len(priors))]).T
    whole /= deviations[:, None]
    # The two outermost rows are far from the others, so leaving them out overstates a part's error.
    most = np.sort(np.abs(whole), axis=0)[-min(3, len(whole))]
    misses = np.clip(whole, -most, most)
    errors, rough = np.linalg.norm(misses, axis=0), np.array([x.kernel == "matern" for x in priors])
    pull = _SHRINKAGE * errors.min() * (np.eye(len(priors)) - (rough / rough.sum())[:, None])
    shares = best_shares(misses, np.vstack([pull, np.diag(_GAUSSIAN_PENALTY * errors * ~rough)]))
    return shares, np.mean((whole @ shares)[: len(data.y)] ** 2)
