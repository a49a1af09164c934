"""Many labels at once, on the hidden units of several small networks.

Each network finds the directions and bends of its own label. Every label is then regressed on all
their units with one penalty, so the proxy of a weighted sum of labels is that sum of the proxies.
Where the labels' noise cancels, as in a hedge, so do the proxies' errors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import Record, matmul, replace
from ..._internal._keys import fold_in
from ..._internal._steps import hot_step, light_step, map_blocks, on_device, power_of_two, taken
from ...core._proxy import Proxy
from ...core._sample import Sample
from ...optimize._least_squares import compress
from .._standard import Units, moments, reciprocal
from ..closed_form._relu_loss import rounded_units
from ..transforms._state import bends_of, bent
from ._fits import smooth_network

_MOST_UNITS, _ROWS_PER_UNIT = 512, 16
_LEAST_WIDTH, _MOST_WIDTH = 4, 48
_NETWORK_ROWS, _ITERATIONS = 4_096, 40
_STRENGTHS = 10.0 ** np.arange(-10, 0.1, 0.5)


class PooledNetwork(Record):
    """Linear in a constant, in the inputs, in those inputs bent, and in rounded units of these."""

    plain: Units
    bends: Float[Array, " inputs"]
    curved: Units
    hidden: Float[Array, "inputs+1 units"]
    amounts: Float[Array, "terms outputs"]

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return self.plain.outward(matmul(self._features(x), self.amounts))

    def _features(self, x: Float[Array, " inputs"]) -> Float[Array, " terms"]:
        u = jnp.append(self.curved.inward(bent(x, self.bends)), 1)
        return jnp.concatenate([u, self.plain.inward(x), rounded_units(matmul(u, self.hidden))[0]])


def pooled_networks(
    key: PRNGKeyArray,
    x: Float[Array, "n inputs"],
    y: Float[Array, "n outputs"],
    weights: Float[Array, " n"],
) -> PooledNetwork:
    """Where there are more labels than networks, a network learns the sum of several."""
    (rows, inputs), outputs = x.shape, y.shape[1]
    units = min(_MOST_UNITS, max(rows // _ROWS_PER_UNIT, 16), 128 * inputs)
    count = min(outputs, 8 * inputs, units // _LEAST_WIDTH)
    fit = smooth_network(width=min(units // count, _MOST_WIDTH), iterations=_ITERATIONS)
    proxy, u, sums = _prepared(x, y, weights, count)
    seen = np.s_[: power_of_two(min(rows, _NETWORK_ROWS))]
    u, sums, some = taken((u, sums, weights), seen)

    def hidden_layer(index: Array) -> Float[Array, "width inputs+1"]:
        sample = Sample(u, taken(sums.T, index[0]), weights=some)
        return _hidden_layer(replace(fit(fold_in(key, index[0]), sample), report=None))

    indices = on_device(np.arange(count, dtype=np.int32))
    hidden = map_blocks(hidden_layer, indices, 1, "Fitting", together=True)
    return _solved(proxy, hidden, x, y, weights)


@light_step
def _prepared(
    x: Array, y: Array, weights: Array, count: int
) -> tuple[PooledNetwork, Float[Array, "n inputs"], Float[Array, "n count"]]:
    """A proxy without its layers, the networks' inputs, and their labels."""
    p, bends = weights / jnp.sum(weights), bends_of(x, weights > 0)
    offset, scale = moments(y, p)

    def units(x: Array) -> Units:
        centre, spread = moments(x, p)
        return Units(centre, reciprocal(spread), offset, scale)

    proxy = PooledNetwork(units(x), bends, units(u := bent(x, bends)), x[:0], x[:0])
    labels = (y - offset[None]) * reciprocal(scale)[None]
    sums = jax.ops.segment_sum(labels.T, jnp.arange(len(scale)) % count, count).T
    return proxy, jax.vmap(proxy.curved.inward)(u), sums


@light_step
def _hidden_layer(network: Proxy) -> Float[Array, "width inputs+1"]:
    units, weights = network.units, network.weights  # type: ignore[attr-defined]
    biases = network.biases - matmul(units.centre * units.gain, weights)  # type: ignore[attr-defined]
    return jnp.column_stack([weights.T * units.gain[None], biases])


@hot_step
def _solved(
    proxy: PooledNetwork, hidden: Array, x: Array, y: Array, weights: Array
) -> PooledNetwork:
    """Ridge regression, of a strength that generalised cross-validation chooses."""
    proxy, p = replace(proxy, hidden=jnp.nan_to_num(hidden.T)), weights / jnp.sum(weights)
    features = jax.vmap(proxy._features)(x)
    centre, spread = moments(features, p)
    design = (features - centre[None]) * reciprocal(spread)[None]
    labels = (y - proxy.plain.offset[None]) * reciprocal(proxy.plain.scale)[None]
    system = compress(lambda rows: rows, jnp.hstack([design, labels]) * jnp.sqrt(p)[:, None])

    terms = len(centre)
    left, sizes, right = jnp.linalg.svd(system[:terms, :terms], full_matrices=False)
    parts, strengths = matmul(left.T, system[:terms, terms:]), jnp.asarray(_STRENGTHS, x.dtype)
    kept = sizes[None] ** 2 / (sizes[None] ** 2 + strengths[:, None])
    misses = matmul((1 - kept) ** 2, parts**2) + jnp.sum(system[terms:, terms:] ** 2, axis=0)[None]
    spare = jnp.maximum(1 - 2 * jnp.sum(kept, axis=1) * jnp.sum(p**2), 1e-6)
    best = jnp.argmin(jnp.mean(jnp.log(misses + 1e-12), axis=1) - 2 * jnp.log(spare))
    amounts = matmul(right.T, (sizes / (sizes**2 + strengths[best]))[:, None] * parts)
    amounts *= reciprocal(spread)[:, None]
    return replace(proxy, amounts=amounts.at[x.shape[1]].set(-matmul(centre, amounts)))
