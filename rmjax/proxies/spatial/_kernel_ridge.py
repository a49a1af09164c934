"""Kernel ridge regression on a subset of centres."""

import math

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._checks import is_traced, require_count
from ..._internal._keys import host_generator
from ...core._proxy import Fit, FitReport, Proxy
from ...core._sample import Sample
from .._standard import BuiltInFit, standardise
from ._distances import MixedDistance
from ._interpolators import KernelSum

_REACHES = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.125)  # times a row's typical length
_PENALTIES = np.logspace(-12, 1, 53)
_BLOCK = 4_096


def kernel_ridge(*, centres: int | None = None) -> Fit:
    """Least squares on Matérn 5/2 kernels, penalised by the norm of that kernel's space.

    The kernel's range and the penalty minimise generalised cross-validation's error. Only some
    rows are centres (Nyström's method), so the work grows linearly with the rows. The search runs
    in NumPy, so this fit cannot be put under `jit`; its proxy can.

    Args:
        centres: how many there are at most; by default 64 for each input, and no more than 384.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jnp.linspace(0, 3, 200)
    >>> proxy = rmjax.proxies.kernel_ridge()(jax.random.key(0), rmjax.Sample(x, jnp.sin(x)))
    >>> round(float(proxy(1.0)), 2)
    0.84
    """
    if centres is not None:
        require_count(centres, "centres")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.objective.derivatives:
            raise ValueError("proxies.kernel_ridge fits values only. Use proxies.polynomial.")
        if is_traced((key, sample)):
            raise TypeError("proxies.kernel_ridge cannot run under jit, vmap or grad.")
        units, rows, _ = standardise(sample)
        x, y, p = (np.asarray(part, float) for part in (rows.x, rows.y, rows.p))
        p = p / p.sum()  # float32's rounding of the sum would swamp the smallest eigenvalues
        count = min(centres or min(64 * x.shape[1], 384), int(np.count_nonzero(p)))
        chosen = host_generator(key).choice(np.flatnonzero(p), count, replace=False)
        rounding = float(np.finfo(rows.x.dtype).eps)
        length = math.sqrt(np.sum(p @ x**2)) or 1.0
        fits: list[tuple[float, float, float, np.ndarray, float]] = []
        for reach in _REACHES:
            fits.append((*_solve(x, y, p, x[chosen], reach * length, rounding), reach * length))
            if len(fits) > 2 and fits[-1][0] > fits[-2][0] > fits[-3][0]:
                break
        _, loss, constant, coefficients, reach = min(fits, key=lambda fit: fit[0])

        def array(value: object) -> jax.Array:
            return jax.device_put(np.asarray(value, rows.x.dtype))

        scale, offset = float(units.scale), float(units.offset)
        return KernelSum(
            array(np.asarray(sample.x)[chosen]),
            array(scale * coefficients),
            array(offset + scale * constant),
            array(reach),
            MixedDistance(units.gain, array(np.zeros(x.shape[1]))),
            "matern",
            report=FitReport(jax.device_put(True), jax.device_put(0), array(loss), count, len(y)),
        )

    return BuiltInFit("proxies.kernel_ridge", run, closed_form=False, values_only=True)


def _matern(x: Float[np.ndarray, "n inputs"], centres: np.ndarray, reach: float) -> np.ndarray:
    from scipy.spatial.distance import cdist

    d = cdist(x, centres) * (math.sqrt(5) / reach)
    return (1 + d * (1 + d / 3)) * np.exp(-d)


def _solve(
    x: np.ndarray, y: np.ndarray, p: np.ndarray, centres: np.ndarray, reach: float, rounding: float
) -> tuple[float, float, float, np.ndarray]:
    """At the best penalty: the validation error, the loss, the constant and the coefficients."""
    sizes, directions = np.linalg.eigh(_matern(centres, centres, reach))
    kept = sizes > max(30 * rounding, 1e-10)
    basis = directions[:, kept] / np.sqrt(sizes[kept])
    gram, means, targets = 0.0, 0.0, 0.0
    for start in range(0, len(y), _BLOCK):
        block = slice(start, start + _BLOCK)
        roots = np.sqrt(p[block])
        features = _matern(x[block], centres, reach) @ basis * roots[:, None]
        gram, means = gram + features.T @ features, means + roots @ features
        targets = targets + (roots * y[block]) @ features
    strengths, axes = np.linalg.eigh(gram - np.outer(means, means))
    strengths, along = np.maximum(strengths, 0), (targets - means * (p @ y)) @ axes
    shrunk = strengths + _PENALTIES[:, None]
    explained = np.sum(along**2 * (shrunk + _PENALTIES[:, None]) / shrunk**2, axis=1)
    losses = np.maximum(p @ (y - p @ y) ** 2 - explained, 1e-14)
    free = 1 - (1 + np.sum(strengths / shrunk, axis=1)) * np.sum(p**2)
    weights = (along / shrunk) @ axes.T
    coefficients = weights @ basis.T
    # Large coefficients that cancel add an error of their own, in the proxy's precision.
    errors = losses / np.maximum(free, 1e-9) ** 2 + rounding**2 * np.sum(coefficients**2, axis=1)
    best = int(np.argmin(errors))
    return errors[best], losses[best], p @ y - means @ weights[best], coefficients[best]
