"""The few directions, among many inputs, along which labels change."""

import numpy as np
from jaxtyping import Float

_OVERSAMPLING = 16


def subspace(
    generator: np.random.Generator,
    x: Float[np.ndarray, "n inputs"],
    y: Float[np.ndarray, " n"],
    p: Float[np.ndarray, " n"],
    slopes: Float[np.ndarray, "n inputs"] | None,
    trusted: bool,
    known: int | None,
    count: int,
) -> Float[np.ndarray, "inputs kept"]:
    """At most `count` orthonormal directions, from standardised rows.

    Derivatives that are `trusted` settle it, by differential PCA. Otherwise the `known` leading
    inputs, on which the conditional value depends, get up to half of the directions to themselves.
    """
    if trusted and slopes is not None:
        return _leading(generator, slopes * np.sqrt(p)[:, None], count)
    known = known if known and known < x.shape[1] and count > 1 else x.shape[1]
    parts = [part for part in (slice(known), slice(known, None)) if x[:, part].size]
    linear = _ridge(x, y, p)
    residuals = y - x @ linear
    columns: list[np.ndarray] = []
    for part in parts:
        own = x[:, part]
        room = (count - len(columns)) // (len(parts) - parts.index(part))
        found = np.eye(own.shape[1])
        if own.shape[1] > room:
            hints = None if slopes is None else slopes[:, part]
            found = _guessed(generator, own, residuals, p, linear[part], hints, room)
        whole = np.zeros((x.shape[1], found.shape[1]), x.dtype)
        whole[part] = found
        columns += list(whole.T)
    return np.stack(columns, axis=1)


def _guessed(
    generator: np.random.Generator,
    x: np.ndarray,
    residuals: np.ndarray,
    p: np.ndarray,
    linear: np.ndarray,
    hints: np.ndarray | None,
    count: int,
) -> np.ndarray:
    """By turns: doubtful derivatives, linear regression, curvature, and the inputs' own spread."""
    root = np.sqrt(p)[:, None]
    sources = [
        linear[:, None],
        _leading(generator, x * root * np.abs(residuals)[:, None].astype(x.dtype), count),
    ]
    if hints is not None and hints.any():
        sources.insert(0, _leading(generator, hints * root, count))
    mixed = [source[:, k] for k in range(count) for source in sources if k < source.shape[1]]
    return np.linalg.qr(np.stack(mixed[:count], axis=1))[0]


def _ridge(x: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Regression with the penalty that suits a noise as large as the signal."""
    from scipy.sparse.linalg import lsqr

    root = np.sqrt(p)
    damping = (x.shape[1] / len(x)) ** 0.5
    return lsqr(x * root[:, None], (y * root).astype(x.dtype), damp=damping, iter_lim=20)[0]


def _leading(generator: np.random.Generator, rows: np.ndarray, count: int) -> np.ndarray:
    """The leading right singular vectors, by Halko, Martinsson and Tropp's randomised iteration."""
    rows = rows / max(np.abs(rows).max(), np.finfo(rows.dtype).tiny)
    if rows.shape[1] <= 512:
        values, vectors = np.linalg.eigh((rows.T @ rows).astype(float))
    else:
        basis = generator.standard_normal((rows.shape[1], count + _OVERSAMPLING), rows.dtype)
        for _ in range(3):
            basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
        reduced = (rows @ basis).astype(float)
        values, vectors = np.linalg.eigh(reduced.T @ reduced)
        vectors = basis @ vectors
    kept = int(np.clip(np.sum(values > 1e-7 * values[-1]), 1, count))
    return vectors[:, ::-1][:, :kept].astype(rows.dtype)
