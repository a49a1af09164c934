"""Gaussian processes that get the most out of few, accurate rows."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._arrays import on_device
from ..._internal._blocks import one_blas_thread
from ..._internal._keys import host_generator
from ..._internal._progress import announce
from ..._internal._steps import require_values
from ...core._proxy import Abilities, Fit, FitReport, Proxy
from ...core._sample import Sample
from .._fit import make_fit
from .._holdout import best_shares, outer_rows
from .._standard import Units
from . import _likelihood as likelihood
from ._kernels import require_few_rows
from ._likelihood import KERNELS, Data, Prior
from ._process_mean import Emulator, Part

# Rows and iterations. A step costs the cube of the rows, so most steps are taken on few of them.
_FIRST_ROWS = 400
_STAGES = ((_FIRST_ROWS, 150), (1_000, 40), (2_000, 12))
_DIRECTIONS = 3
_OUTER_PART = 4  # a quarter of the rows is held out at the edge, and another in the tails
_PULL = 0.3  # of the least error: the cost of moving a whole share away from the usual ones
# The Gaussian kernel can predict held-out rows best and still go far astray beyond them. So it is
# taken to have a further error, of this many times the one that they show.
_DISTRUST = 1.4


def emulator() -> Fit:
    """Gaussian processes for a smooth function of many inputs, known at up to 5,000 rows.

    The labels' covariance at the standardised inputs `u` and `v` is

        a * kernel(sum_j ((u_j - v_j) / length_j)^2 + sum_k (w_k . (u - v))^2) + b * u . v + noise,

    with all its parameters at the maximum of the likelihood of up to 2,000 rows. One process has
    the Gaussian kernel and one Matérn's of order 5/2. Others add up to three directions `w_k`, as
    the weights of a basket are one, while each gains what Schwarz's criterion asks. The proxy is a
    mix of their means, chosen on rows that are left out one by one, and together at the edge and in
    the tails. It leans to Matérn's kernel, which extrapolates more safely. A row's noise is
    inversely proportional to its weight. Rasmussen and Williams, *Gaussian Processes for Machine
    Learning*, chapter 5.

    The search runs in NumPy, so this fit cannot be put under `jit`; its proxy can, and has first
    and second derivatives to its inputs. The proxy's terms cancel to more digits than float32 has,
    so it adds them on the host, in float64. `gaussian_process` is coarser and quicker, takes
    categories, and stays on the device.

    >>> import jax, numpy as np, rmjax
    >>> x = np.random.default_rng(0).normal(size=(100, 6))
    >>> proxy = rmjax.proxies.emulator()(jax.random.key(0), rmjax.Sample(x, np.tanh(x.mean(1))))
    >>> round(float(proxy(np.full(6, 0.5))), 3)
    0.462
    """
    # It reads no derivatives, so their weights are honoured; and the sample keeps its `effort`.
    return make_fit(
        _run,
        Abilities(
            "proxies.emulator", closed_form=False, weighs_derivatives=True, derivatives="never"
        ),
    )


class Covariances(NamedTuple):
    """What the likelihood has found, in these units, from this many rows."""

    units: Units
    priors: list[Prior]
    rows: int


def _run(key: PRNGKeyArray, sample: Sample) -> Proxy:
    require_values("proxies.emulator", key, sample)
    require_few_rows("proxies.emulator", len(sample.y))
    return conditioned(learn_covariances(key, sample), key, sample)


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
        priors, seen = _priors(data.head(_FIRST_ROWS)), min(len(data.y), _FIRST_ROWS)
    else:
        priors, seen = start.priors, start.rows
    for most, iterations in _STAGES:
        if (rows := min(most, len(data.y))) > seen:
            if rows > _FIRST_ROWS:
                priors = _best_of_each_kernel(priors)
            steps, seen = math.ceil(iterations * effort), rows
            priors = [likelihood.improved(prior, data.head(rows), steps) for prior in priors]
    return Covariances(units, priors, seen)


@one_blas_thread()
def conditioned(covariances: Covariances, key: PRNGKeyArray, sample: Sample) -> Emulator:
    """The quick half of the fit: the mix of the processes' means, given the sample's rows."""
    units, priors, _ = covariances
    data = _standardised(key, sample, units)
    blocks = [order[: len(order) // _OUTER_PART] for order in outer_rows(data.u, data.y)]
    deviations = np.sqrt(data.noise_shares[np.concatenate([np.arange(len(data.y)), *blocks])])

    def mean_of(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        # What the proxy keeps is rounded first, so that it is the same function in either dtype.
        found = likelihood.posterior(prior, data, _rounded(prior.projection))
        slopes = prior.linear * found.coefficients @ data.u
        misses = np.concatenate([found.misses, *map(found.misses_without, blocks)])
        return np.concatenate([[found.offset], slopes, found.coefficients]), misses / deviations

    means, misses = map(np.array, zip(*map(mean_of, priors), strict=True))
    shares, parts = _shares(priors, misses.T), []
    for k in np.flatnonzero(shares):
        exact = shares[k] * means[k]
        halves = np.stack([_rounded(exact), _rounded(exact - _rounded(exact))])
        parts.append(Part(_rounded(priors[k].projection), halves, priors[k].kernel))  # type: ignore[arg-type]
    status: Any = (
        np.asarray(True),
        np.asarray(sum(prior.iterations for prior in priors), np.int32),
        np.asarray(np.mean((shares @ misses)[: len(data.y)] ** 2)),
    )
    report = FitReport(*status, len(data.y), len(data.y))  # type: ignore[call-arg]
    proxy = Emulator(units, data.u, tuple(parts), report=report)  # type: ignore[arg-type]
    return on_device(proxy, sample.x.dtype)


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
    fields: Any = centre[:-1], gain[:-1], np.asarray(centre[-1]), np.asarray(scale)
    return Units(*fields)


def _standardised(key: PRNGKeyArray, sample: Sample, units: Units) -> Data:
    """The rows that have weight, shuffled."""
    table, p = _weighted_rows(sample)
    order = host_generator(key).permutation(len(p))
    u, y = units.inward(table[order, :-1]), (table[order, -1] - units.offset) / units.scale  # type: ignore[arg-type]
    return Data(_rounded(np.asarray(u)), y, p.mean() / p[order])


def _rounded(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).astype(float)


def _priors(data: Data) -> list[Prior]:
    """Matérn's with each number of directions that pays, the Gaussian with none and with all of
    them, and the plain Matérn's.
    """
    (rows, inputs), iterations = data.u.shape, _STAGES[0][1]
    guesses = (likelihood.first_guess(kernel, inputs) for kernel in ("gaussian", "matern"))
    found = [likelihood.improved(guess, data, iterations) for guess in guesses]
    for count in range(1, min(_DIRECTIONS, inputs - 1) + 1):
        if 3 * (count + 1) * inputs > rows:
            break
        announce("Finding the process's directions", count - 1, _DIRECTIONS)
        starts = [likelihood.with_direction(found[-1], data)]
        starts += [likelihood.along_slope(found[-1], data)] if count == 1 else []
        tried = (likelihood.improved(start, data, iterations) for start in starts)
        wider = min(tried, key=lambda prior: prior.loss)
        if found[-1].loss - wider.loss < inputs * math.log(rows) / 2:
            break
        found.append(wider)
    if len(found) > 2:
        found.append(likelihood.improved(found[-1]._replace(kernel="gaussian"), data, iterations))
    return [*found, likelihood.improved(found[1]._replace(plain=True), data, iterations)]


def _best_of_each_kernel(priors: list[Prior]) -> list[Prior]:
    """By Schwarz's criterion on the rows of the first stage."""

    def score(prior: Prior) -> float:
        return prior.loss + len(prior.parameters) * math.log(_FIRST_ROWS) / 2

    full = [prior for prior in priors if not prior.plain]
    return [min((x for x in full if x.kernel == kernel), key=score) for kernel in KERNELS]


def _shares(
    priors: list[Prior], misses: Float[np.ndarray, "n parts"]
) -> Float[np.ndarray, " parts"]:
    """Those with the least held-out error, drawn toward equal shares for Matérn's processes."""
    # The two outermost rows are far from the others, so leaving them out overstates a part's error.
    most = np.sort(np.abs(misses), axis=0)[-min(3, len(misses))]
    misses = np.clip(misses, -most, most)
    errors, rough = np.linalg.norm(misses, axis=0), np.array([x.kernel == "matern" for x in priors])
    pull = _PULL * errors.min() * (np.eye(len(priors)) - (rough / rough.sum())[:, None])
    return best_shares(misses, np.vstack([pull, np.diag(_DISTRUST * errors * ~rough)]))
