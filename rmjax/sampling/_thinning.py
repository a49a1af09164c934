"""Scenarios that cannot be aimed at a tail: draw many, and keep the worst and a few of the rest."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._steps import light_step, map_blocks, on_device, power_of_two, step
from ..core._tilt import Tilt
from ._pool import Pool
from ._rows import even_run

_IN_TAIL, _MOST_CANDIDATES = 500, 2**22
_ROWS = 2**14


class Thinned(eqx.Module):
    """The `Source` of a problem from keys. Its blocks are independent draws, with ratios of 1."""

    key: PRNGKeyArray
    law: Tilt
    candidates: int = eqx.field(static=True)
    even: ClassVar[bool] = False

    @classmethod
    def of(cls, key: PRNGKeyArray, size: int, level: float, dtype: Any) -> "Thinned":
        """With enough candidates for some hundreds to lie in the tail."""
        plain = Tilt(*on_device((np.zeros((1, size)), np.ones((1, size)), np.ones(1)), dtype))
        return cls(key, plain, min(power_of_two(2 * _IN_TAIL / (1 - level)), _MOST_CANDIDATES))

    def block(self, index: Any, rows: int) -> tuple[Float[Array, "n outer"], Float[Array, " n"]]:
        return _block(
            self.key, self.law, np.int32(index) if isinstance(index, int) else index, rows
        )

    def chosen(self, values: Callable[[Array], Array], rows: int) -> tuple[Array, Array, Array]:
        """The worst candidates and as many of the others, with their values and their ratios."""
        z, ratios = self.block(0, max(self.candidates, rows))
        found = map_blocks(values, z, _ROWS)
        return _thinned(z, found, rows) if rows < len(z) else (z, found, ratios)

    def pool(self, values: Callable[[Array], Array], rows: int) -> Pool:
        return Pool.of(*self.chosen(values, rows))

    def renewed(self, key: PRNGKeyArray) -> "Thinned":
        return dataclasses.replace(self, key=key)

    def aimed(self, key: PRNGKeyArray, *_: Any) -> "Thinned":
        return self.renewed(key)


@step
def _block(key: PRNGKeyArray, law: Tilt, index: Any, rows: int) -> tuple[Array, Array]:
    z = even_run(key, index * rows, power_of_two(2 * rows - 1), law.shifts.size, law.shifts.dtype)
    return z[:rows], jnp.ones(rows, z.dtype)


@light_step
def _thinned(z: Array, values: Float[Array, " n"], rows: int) -> tuple[Array, Array, Array]:
    """They keep the order of drawing, so that every run of them is a fair mixture."""
    count, half = len(z), rows // 2
    ranks = jax.lax.top_k(jnp.where(jnp.isnan(values), jnp.inf, values), half)[1]
    worst = jnp.zeros(count, bool).at[ranks].set(True)
    every = (count - half) // (rows - half)
    others = jnp.flatnonzero(~worst, size=count - half)[::every][: rows - half]
    kept = jnp.sort(jnp.concatenate([ranks, others]))
    ratios = jnp.where(worst[kept], 1, (count - half) / (rows - half)) * rows / count
    return z[kept], values[kept], ratios.astype(z.dtype)
