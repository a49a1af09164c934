"""Which rows lie furthest out. Holding those out together shows how well a fit extrapolates."""

import numpy as np
from jaxtyping import Float, Int

_GUIDE_ROWS = 8_192


def outer_rows(
    x: Float[np.ndarray, "n inputs"], y: Float[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """Two orders of shuffled rows, the outermost first: by the edge, and by the two tails.

    A sum of parabolas, one in each input, guides both. At the edge, the inputs that matter to it
    are far from their means. In the tails its value is extreme. The labels' own extremes would be
    those of their noise.
    """
    u, y = _standardised(np.asarray(x, float)), _standardised(np.asarray(y, float))
    terms = np.hstack([u, _standardised(u**2)])
    known = terms[:_GUIDE_ROWS]
    normal = known.T @ known + np.eye(terms.shape[1])
    weights = np.linalg.solve(normal, known.T @ y[:_GUIDE_ROWS])
    distances = u**2 @ np.sum(weights.reshape(2, -1) ** 2, axis=0)
    rising = np.argsort(terms @ weights)
    return np.argsort(-distances), np.column_stack([rising, rising[::-1]]).ravel()[: len(y)]


def outermost_rows(
    x: Float[np.ndarray, "n inputs"], y: Float[np.ndarray, " n"], count: int
) -> Int[np.ndarray, " count"]:
    """So many rows, from the edge and from the tails in turn."""
    both = np.column_stack(outer_rows(x, y))[:count].ravel()
    return both[np.sort(np.unique(both, return_index=True)[1])[:count]]


def _standardised(x: np.ndarray) -> np.ndarray:
    width = np.ptp(x, axis=0)
    x = (x - x.mean(axis=0)) / np.where(width > 0, width, np.inf)
    return x / np.where(width > 0, x.std(axis=0), 1)
