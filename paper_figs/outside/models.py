"""Models that rmjax sees only as NumPy functions of many rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..hard._formulas import call, put

_BLOCK = 4_096
VOLATILITIES = np.linspace(0.15, 0.4, 6)
PUTS, CALLS = np.array([1.0, 2.0, 0.5, 1.5, -0.5, 1.0]), np.array([0.5, 0.0, 1.0, -0.5, 1.0, 0.0])


def opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function of one scenario as a NumPy function of many, with nothing to differentiate."""
    block = jax.jit(jax.vmap(function))

    def on_rows(*arguments: Any) -> Any:
        count, parts = len(jax.tree.leaves(arguments)[0]), []
        for start in range(0, count, _BLOCK):
            index = np.minimum(np.arange(start, start + _BLOCK), count - 1)
            parts.append(block(*jax.tree.map(lambda x, index=index: x[index], arguments)))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

    return on_rows


def fat_tailed_prices(generator: np.random.Generator, count: int) -> Float[np.ndarray, "count 6"]:
    """Log returns from a multivariate t with four degrees of freedom and a correlation of 0.4."""
    common, own = np.split(generator.normal(size=(count, 7)), [1], axis=1)
    returns = (0.4**0.5 * common + 0.6**0.5 * own) / np.sqrt(generator.gamma(2, 0.5, (count, 1)))
    return 100 * np.exp(0.2 * VOLATILITIES * returns)


def book(prices: Float[Any, "6"], z: Float[Any, "6"]) -> Float[Any, ""]:
    """Puts and calls on the six stocks, most of them short, with half a year left."""
    final = prices * jnp.exp(VOLATILITIES * 0.5**0.5 * z - VOLATILITIES**2 / 4)
    return PUTS @ jnp.maximum(95 - final, 0) + CALLS @ jnp.maximum(final - 110, 0)


def book_value(prices: Float[Any, "6"]) -> Float[Any, ""]:
    variances = VOLATILITIES**2 / 2
    return PUTS @ put(prices, 95, variances) + CALLS @ call(prices, 110, variances)
