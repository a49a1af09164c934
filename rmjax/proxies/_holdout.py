"""Judging fits on rows that they have not seen."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ..core._proxy import Proxy, saved_as
from ._fit import predict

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


_LEAST_SHARE = 0.05  # a smaller one is not worth its part's time


@saved_as("blend", lambda x: x.shares.shape == (len(x.parts),) and len(x.parts) > 0)
class Blend(Proxy):
    """The sum of the `parts`, each times its share."""

    parts: tuple[Proxy, ...]
    shares: Float[Array, " parts"]

    @property
    def inputs(self) -> int:
        return self.parts[0].inputs

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return jnp.sum(self.shares * jnp.stack([part.evaluate(x) for part in self.parts]))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, ""]:
        return jnp.sum(self.shares * jnp.stack([x.expect(mean, loadings) for x in self.parts]))

    def _on_rows(self, x: Float[np.ndarray, "n inputs"]) -> Float[np.ndarray, " n"]:
        values: Any = [np.asarray(predict(part, x)) for part in self.parts]
        return (np.asarray(self.shares, float) @ values).astype(values[0].dtype)


def best_shares(
    misses: Float[np.ndarray, "n parts"], penalty: Float[np.ndarray, "parts parts"] | None = None
) -> Float[np.ndarray, " parts"]:
    """From 0 up and summing to 1, with the least `|misses @ shares|^2 + |penalty @ shares|^2`."""
    system = misses if penalty is None else np.vstack([misses, penalty])
    system = system / max(np.linalg.norm(system, axis=0).min(), 1e-30)
    system = np.vstack([system, np.ones(misses.shape[1])])
    shares = scipy.optimize.nnls(system, np.append(np.zeros(len(system) - 1), 1))[0]
    shares = np.where(shares >= _LEAST_SHARE * shares.sum(), shares, 0)
    return shares / shares.sum()
