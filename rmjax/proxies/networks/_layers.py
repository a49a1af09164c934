"""Flax layers. This module is imported only when a deep network is used."""

from typing import Any

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from ..._internal._arrays import FULL_PRECISION


class FeedForward(nn.Module):
    """Dense layers from Xavier's start. It returns the outputs and the last hidden layer."""

    hidden: tuple[int, ...]
    outputs: int
    activation: str
    batch_norm: bool
    dropout: float

    @nn.compact
    def __call__(
        self, x: Float[Array, "*n inputs"], *, measuring: bool = False, noisy: bool = False
    ) -> tuple[Float[Array, "*n outputs"], Float[Array, "*n last"]]:
        """With `measuring`, batch normalisation takes and stores the statistics of `x` itself."""

        def dense(width: int, x: Array) -> Array:
            start = nn.initializers.xavier_uniform()
            layer = nn.Dense(
                width, kernel_init=start, param_dtype=x.dtype, precision=FULL_PRECISION
            )
            return layer(x)

        for width in self.hidden:
            x = dense(width, x)
            if self.batch_norm:
                x = nn.BatchNorm(
                    use_running_average=not measuring,
                    momentum=0.0,
                    epsilon=1e-3,
                    param_dtype=x.dtype,
                    force_float32_reductions=False,
                )(x)
            x = getattr(nn, self.activation)(x)
            x = nn.Dropout(self.dropout, deterministic=not noisy)(x)
        return dense(self.outputs, x), x


class Recurrent(nn.Module):
    """Recurrent layers along the dates, whose outputs at all dates go into `dense`."""

    cell: str
    units: tuple[int, ...]
    factors: int
    dense: FeedForward

    @nn.compact
    def __call__(
        self, x: Float[Array, "*n inputs"], *, measuring: bool = False, noisy: bool = False
    ) -> tuple[Float[Array, "*n outputs"], Float[Array, "*n last"]]:
        rows = x.shape[:-1]
        x = x.reshape(*rows, -1, self.factors)
        for width in self.units:
            cell = nn.OptimizedLSTMCell if self.cell == "lstm" else nn.SimpleCell
            layer: Any = nn.RNN(cell(width, param_dtype=x.dtype))
            with jax.default_matmul_precision("highest"):  # the cells take no `precision`
                x = layer(x)
            x = nn.Dropout(self.dense.dropout, deterministic=not noisy)(x)
        return self.dense(x.reshape(*rows, -1), measuring=measuring, noisy=noisy)
