"""The default's network: the rounded shallow one, steered from NumPy so that it starts at once."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import require, require_count
from ..._internal._host import one_thread
from ..._internal._keys import host_generator
from ..._internal._steps import on_device, require_values
from ...core._proxy import Fit, FitReport, Proxy
from ...core._sample import Sample, probabilities
from .._standard import BuiltInFit, Units, slope_weights
from ._polish import polished
from ._projection import Labels, Objective, least_ridge, train
from ._relu import ReluNetwork
from ._relu_loss import Layers
from ._subspace import subspace

_MOST_INPUTS, _DIRECTIONS = 64, 48
_POLISHED_FROM = 100  # rows
_BRIEF = 30  # iterations, in which fewer rows serve as well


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
    inputs are inner drivers, regressions on the residuals correct its conditional value. Only its
    activation is compiled, once for all models. The rest is NumPy, so it cannot run under `jit`;
    `relu` can.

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
    require_count(width, "width")
    if iterations is not None:
        require_count(iterations, "iterations")
    require(decay >= 0, f"decay must not be negative; got {decay}.")
    if directions is not None:
        require_count(directions, "directions")

    @one_thread()
    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_values("proxies.smooth_network", key, sample)
        generator = host_generator(key)
        kept = directions or (_MOST_INPUTS if sample.x.shape[1] <= _MOST_INPUTS else _DIRECTIONS)
        units, basis, rows, weights = _standardised(sample, kept, generator)
        size, count, dtype = basis.shape[1], len(rows.y), sample.x.dtype
        most = iterations or 60 * min(max(count / 7_000, 7_000 / count) ** 0.5, 3)
        most = max(round(most * sample.objective.effort), 1)
        start = _start(generator, rows, width)
        layers, loss, steps = _trained(start, rows, weights, decay, most)
        labels = count * (1 + size * (rows.dydx is not None))
        outcome = {"converged": True, "iterations": np.int32(steps), "loss": loss}
        report = FitReport(
            **on_device(outcome, dtype),
            # The penalty and the early stop keep it from using more than it has labels for.
            coefficients=min(start.size + width + size + 1, labels),
            observations=labels,
            used_derivatives=rows.dydx is not None,
        )
        hidden, amounts, linear = layers
        fields = {
            "units": dataclasses.replace(units, offset=units.outward(linear[-1])),
            "weights": basis @ hidden[:-1],
            "biases": hidden[-1],
            "amounts": amounts,
            "linear": basis @ linear[:-1],
        }
        network = ReluNetwork(**fields, rounding=1.0)
        known = sample.origin.known or network.inputs
        if known < network.inputs and sample.objective.effort >= 1 and count >= _POLISHED_FROM:
            slopes = None if rows.dydx is None else sample.dydx
            network = polished(network, _shuffled(sample, slopes, generator), known)
        return replace(on_device(network, dtype), report=report)

    return BuiltInFit("proxies.smooth_network", run, weighs_slopes=True)


def _shuffled(sample: Sample, slopes: Any, generator: np.random.Generator) -> Labels:
    """The rows in a random order, with these slopes if there are any."""
    order, p = generator.permutation(len(sample.y)), np.asarray(probabilities(sample))
    q = p if sample.derivative_weights is None else p * np.asarray(sample.derivative_weights)
    columns = sample.x, sample.y, p, slopes, q
    return Labels(*(None if x is None else np.asarray(x)[order] for x in columns))  # type: ignore[arg-type]


def _standardised(
    sample: Sample, directions: int, generator: np.random.Generator
) -> tuple[Units, Float[np.ndarray, "inputs kept"], Labels, np.ndarray | None]:
    """The units, the reduction, the shuffled rows, and the weights of their slopes."""
    given = sample.hints if sample.dydx is None else sample.dydx
    x, y, p, slopes, q = _shuffled(sample, given, generator)
    y, objective = y.astype(float), sample.objective
    (centre, spread), (offset, scale) = _moments(x, p), _moments(y, p)
    gain = np.divide(1, spread, np.zeros_like(spread), where=spread > 0)
    x, y = (x - centre) * gain, (y - offset) / (scale or 1)
    if slopes is not None:
        slopes = slopes * (spread / (scale or 1)).astype(x.dtype)
    basis = np.eye(x.shape[1], dtype=x.dtype) if x.shape[1] <= directions else None
    if basis is None:
        trusted = bool(objective.derivatives)
        basis = subspace(generator, x, y, q, slopes, trusted, sample.origin.known, directions)
        x, slopes = x @ basis, slopes @ basis if trusted else None
        # Along a direction of correlated inputs, the deviation is no longer one.
        sizes = np.maximum(np.sqrt(p @ x**2), 1)
        x, slopes, basis = x / sizes, slopes * sizes if trusted else None, basis / sizes

    x = np.pad(x, ((0, 0), (0, 1)), constant_values=1)
    units = Units(centre, gain, offset, np.where(scale, scale, 1.0))  # type: ignore[arg-type]
    if not objective.derivatives:
        return units, basis, Labels(x, y.astype(x.dtype), p, None, None), None
    q = q / q.sum()
    on_values, weights = slope_weights(objective, q @ slopes**2)
    rows = Labels(x, y.astype(x.dtype), p, slopes, q)
    return units, basis, rows, np.asarray(weights, float) / max(float(on_values), 1e-6)


def _moments(x: np.ndarray, p: np.ndarray) -> tuple[Any, Any]:
    """`moments`, in NumPy."""
    pivot = x[np.argmax(p)]
    centre = pivot + p @ (x - pivot)
    size = np.maximum(np.max(np.abs(x - centre), axis=0), np.finfo(x.dtype).tiny)
    spread = size * np.sqrt(p @ ((x - centre) / size) ** 2)
    return centre, spread * (spread > np.finfo(p.dtype).eps * np.abs(centre))


def _start(generator: np.random.Generator, rows: Labels, width: int) -> np.ndarray:
    """Units start along sampled gradients, if there are any, and bend at sampled rows."""
    inputs = rows.x.shape[1] - 1
    weights = generator.normal(size=(inputs, width)) / inputs**0.5
    if rows.dydx is None:
        weights *= min(6 / inputs, 1.0)
    else:
        slopes = rows.dydx - rows.q @ rows.dydx
        lengths = np.linalg.norm(slopes, axis=1).astype(float) + 1e-30
        chosen = generator.choice(len(lengths), width, p=rows.q * lengths / (rows.q @ lengths))
        weights = 1.5 * ((slopes[chosen] / lengths[chosen, None]).T + 0.01 * weights)
    through = rows.x[generator.integers(len(rows.x), size=width), :-1]
    biases = 0.5 * generator.normal(size=width) - 1.3 * np.sum(through * weights.T, axis=1)
    return np.vstack([weights, biases])


def _trained(
    start: np.ndarray, rows: Labels, weights: np.ndarray | None, decay: float, most: int
) -> tuple[Layers, float, int]:
    """Train the hidden layer on as many rows as it needs, and solve the last one on all."""
    count, whole = len(rows.y), Objective(rows, weights)
    seen, unseen = whole, None
    if rows.dydx is not None:
        needed = max(count // 3, 2_048 if most > _BRIEF else 1_024)
        seen = Objective(rows.take(slice(needed)), weights)
    elif 32 <= count < 5 * start.size:
        parts = slice(count // 8, None), slice(count // 8)
        seen, unseen = (Objective(rows.take(part), weights) for part in parts)
    hidden, loss, steps = train(start, seen, unseen, decay, most)
    layers, units = whole.solved(hidden, decay * loss / count + least_ridge(whole.dtype))
    return layers, whole.loss(layers, units)[0], steps
