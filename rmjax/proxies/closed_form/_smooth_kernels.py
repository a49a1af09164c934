"""The compiled part of `smooth_network`: its activation, on blocks whose shape all models share."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal._arrays import matmul
from ._relu_loss import rounded_units

BLOCK = 512
_LONG_BLOCK, _GROUP = 8_192, 32
_AHEAD = 16  # blocks that XLA may work on while NumPy uses the earlier ones


def activations(
    blocks: list[Float[np.ndarray, "n inputs"]], hidden: Float[np.ndarray, "inputs width"]
) -> Iterator[tuple[np.ndarray, ...]]:
    """`rounded_units(x @ hidden)` for each block of at most `BLOCK` rows."""
    for start in range(0, len(blocks), _AHEAD):
        some = blocks[start : start + _AHEAD]
        found = [_units(_filled(x @ hidden, BLOCK)) for x in some]
        for x, parts in zip(some, found, strict=True):
            yield tuple(np.asarray(part)[: len(x)] for part in parts)


def unit_sums(
    x: Float[np.ndarray, "n inputs"],
    weights: Float[np.ndarray, "inputs width"],
    biases: Float[np.ndarray, " width"],
    amounts: Float[np.ndarray, " width"],
) -> Float[np.ndarray, " n"]:
    """`rounded_units(x @ weights + biases) @ amounts`, for any number of rows and inputs."""
    weights, biases, amounts = _merged(weights, biases, amounts)
    # The number of units follows the data, so only a group of them has a shape to compile for.
    groups = (slice(start, start + _GROUP) for start in range(0, len(biases), _GROUP))
    return np.sum([_group_sums(x, weights[:, g], biases[g], amounts[g]) for g in groups], axis=0)


def _group_sums(
    x: np.ndarray, weights: np.ndarray, biases: np.ndarray, amounts: np.ndarray
) -> Float[np.ndarray, " n"]:
    layer = jax.device_put((biases.astype(x.dtype), amounts.astype(x.dtype)))
    weights, step = weights.astype(x.dtype), _LONG_BLOCK
    parts: list[np.ndarray] = []
    for start in range(0, len(x), step * _AHEAD):
        starts = range(start, min(start + step * _AHEAD, len(x)), step)
        found = [_unit_sums(_filled(x[i : i + step] @ weights, step), *layer) for i in starts]
        parts += map(np.asarray, found)
    return np.concatenate(parts)[: len(x)]


def _merged(weights: np.ndarray, biases: np.ndarray, amounts: np.ndarray) -> tuple[Any, ...]:
    """With units that coincide taken as one, and idle ones added to fill the last group."""
    layer = np.vstack([weights, biases])
    order = np.argsort(layer.sum(axis=0))
    layer = layer[:, order]
    same = np.isclose(layer[:, 1:], layer[:, :-1], 1e-6, 1e-7).all(axis=0)
    starts = np.flatnonzero(np.r_[True, ~same])
    table = np.vstack([layer[:, starts], np.add.reduceat(amounts[order], starts)])
    table = np.pad(table, ((0, 0), (0, -len(starts) % _GROUP)))
    return table[:-2], table[-2], table[-1]


def _filled(rows: np.ndarray, count: int) -> np.ndarray:
    if len(rows) == count:
        return rows
    return np.concatenate([rows, np.zeros((count - len(rows), rows.shape[1]), rows.dtype)])


_units: Any = jax.jit(rounded_units)


@jax.jit
def _unit_sums(products: Array, biases: Array, amounts: Array) -> Array:
    return matmul(rounded_units(products + jnp.expand_dims(biases, 0))[0], amounts)
