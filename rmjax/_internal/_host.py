"""Array work that NumPy does where values are known, since JAX would first have to compile it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import PyTree

from ._checks import is_traced


def namespace(*trees: Any) -> Any:
    """NumPy if these arrays have values, and `jax.numpy` if any is traced."""
    return jnp if is_traced(trees) else np


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to this thread. Its others spin between small products, against those of XLA."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

    return threadpoolctl.ThreadpoolController()


@one_thread()
def product(a: Any, b: Any) -> Any:
    """A matrix product, at full precision on any device."""
    return jnp.matmul(a, b, precision="highest") if is_traced((a, b)) else np.matmul(a, b)


def softmax(exponents: Any) -> tuple[Any, Any]:
    """Along the first axis: the exponentials' shares of their sum, and that sum's logarithm."""
    xp = namespace(exponents)
    top = xp.max(exponents, axis=0, keepdims=True)
    terms = xp.exp(exponents - top)
    total = xp.sum(terms, axis=0, keepdims=True)
    return terms / total, (top + xp.log(total))[0]


def group_sums(values: Any, groups: Any, count: int) -> Any:
    if is_traced((values, groups)):
        return jax.ops.segment_sum(values, groups, count)
    return np.bincount(groups, values, count)


def map_chunks(run: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`run` on `size` rows at a time, so that one compilation serves any number of rows.

    The last chunk is filled with copies of the last row, whose results are dropped.
    """
    rows = jax.tree.map(np.asarray, rows)
    count = len(jax.tree.leaves(rows)[0])

    def chunk(start: int) -> PyTree:
        whole = start + size <= count
        index = slice(start, start + size) if whole else np.arange(start, start + size)
        return jax.tree.map(lambda x: x[index] if whole else x.take(index, 0, mode="clip"), rows)

    parts = [run(chunk(start)) for start in range(0, count, size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
