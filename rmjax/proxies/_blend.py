"""A weighted mean of proxies, and the weights that held-out rows give them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..core._proxy import Proxy, saved_as
from ._predict import predict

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
