"""The library's only tricks against XLA's CPU compiler. None of them changes a result.

Each stays because a benchmark against a peer needs it, and should go when XLA no longer does:

- `normal` and `paired_normal` write out the Threefry cipher's rounds, which JAX runs as a loop
  through memory. `benchmarks/paths.py` needs them. The cipher is from Salmon, Moraes, Dror and
  Shaw, *Parallel Random Numbers: As Easy as 1, 2, 3*.
- `in_one_loop` and `stored` make one loop of several results. `benchmarks/gmwb.py`,
  `portfolio.py` and `twin_network.py` need them, and so does the cipher, which XLA would otherwise
  repeat in every loop that reads it.
- `materialised` is a branch that is always taken, and keeps two loops apart.
  `benchmarks/paths.py`, `ldr_fit.py` and `shortfall.py` need it.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, UInt32

from ._tracing import unchanging

Tree = TypeVar("Tree")

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_WIDE = 16  # fewer numbers per scenario would not fill a vector
_PARITY, _SIGN = np.uint32(0x1BD11BDA), np.uint32(2**31)
_SERIES = [(-1) ** (n // 2) / math.factorial(n) for n in range(13)]  # of the cosine and the sine


def in_one_loop(tree: Tree) -> Tree:
    """The identity. On a CPU, it has XLA compute all the leaves in one pass over memory.

    XLA's CPU compiler gives each result its own loop, which repeats the work that results share or
    passes it through memory. Only a reduction may have several results, so the leaves go through
    one that changes nothing. That makes an unrolled recursion about five times faster. It applies
    where the leaves are floating arrays of one shape. Tangents join the same pass, so it has a
    forward derivative and no reverse one.
    """
    floating = all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in jax.tree.leaves(tree))
    return _where_alike(_with_derivative, tree) if floating else tree


def stored(tree: Tree) -> Tree:
    """`in_one_loop` without a derivative, which traces faster, and takes whole numbers too."""
    return _where_alike(_reduced, tree)


def _where_alike(reduce: Callable[[list[Array]], list[Array]], tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    if len({jnp.shape(leaf) for leaf in leaves}) != 1 or jax.default_backend() != "cpu":
        return tree
    return jax.tree.unflatten(structure, reduce(leaves))


def _reduced(leaves: list[Array]) -> list[Array]:
    """The bitwise or of each number with itself, which LLVM then removes."""
    return jax.lax.reduce(
        [jnp.broadcast_to(x[..., None], (*x.shape, 2)) for x in leaves],
        [np.zeros((), x.dtype) for x in leaves],
        lambda first, second: list(map(_either, first, second)),
        (leaves[0].ndim,),
    )


def _either(first: Array, second: Array) -> Array:
    bits = f"uint{8 * first.dtype.itemsize}"
    merged = jax.lax.bitcast_convert_type(first, bits) | jax.lax.bitcast_convert_type(second, bits)
    return jax.lax.bitcast_convert_type(merged, first.dtype)


_with_derivative = jax.custom_jvp(_reduced)


@_with_derivative.defjvp
def _with_tangents(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
    both = _with_derivative([*primals[0], *tangents[0]])
    return both[: len(both) // 2], both[len(both) // 2 :]


@jax.custom_batching.custom_vmap
def materialised(tree: Tree) -> Tree:
    """The identity. On a CPU, no loop is fused across it, so that each side stays vectorised.

    XLA's CPU compiler drops `optimization_barrier` too early, but does not see through a branch.
    """
    if jax.default_backend() != "cpu":
        return tree
    first = jax.tree.leaves(tree)[0].ravel()[0].astype(jnp.uint32)
    always = first * first != 2  # no square leaves the remainder 2 on division by 4
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)


@materialised.def_vmap
def _materialised_batch(_: int, batched: list[PyTree], tree: Tree) -> tuple[Tree, PyTree]:
    return materialised(tree), batched[0]


def normal(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    """`jax.random.normal(jax.random.fold_in(key, index), shape, dtype)`."""
    usual = jax.random.key_impl(key) == "threefry2x32" and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    if usual and jnp.result_type(dtype) == jnp.float32 and jax.default_backend() == "cpu":
        return _normal(key, index, tuple(shape))
    return jax.random.normal(jax.random.fold_in(key, index), shape, dtype)


def paired_normal(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    """Box and Muller's transform: one of the cipher's words is a radius, and the other an angle."""
    return _paired(key, index, tuple(shape), jnp.result_type(dtype))


@functools.partial(unchanging, static_argnums=2)
def _normal(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...]
) -> Float[Array, "*shape"]:
    size, words = math.prod(shape), _folded(key, index)
    counters, lowest = _half(size), np.nextafter(np.float32(-1), np.float32(0))

    def uniform(counters: UInt32[Array, " n"]) -> Float[Array, " n"]:
        mantissa = (jnp.bitwise_xor(*_encrypt(words, counters)) >> 9) | np.uint32(0x3F800000)
        return (mantissa.view(jnp.float32) - 1) * (1 - lowest) + lowest

    # Each round waits for the last, so the CPU is given two halves to work on at once.
    halves = stored([uniform(counters), uniform(counters + len(counters))])
    z = np.float32(np.sqrt(2)) * jax.lax.erf_inv(jnp.concatenate(halves)[:size])
    return stored(z).reshape(shape)


@functools.partial(unchanging, static_argnums=(2, 3))
def _paired(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    size, real = math.prod(shape), jnp.promote_types(dtype, jnp.float32)
    first, second = stored(_encrypt(_folded(key, index), _half(size)))
    radius = jnp.sqrt(-2 * jnp.log(((first >> 1).view(jnp.int32).astype(real) + 0.5) * 2.0**-31))
    # The top bit chooses the half of the plane, and the others an angle within it.
    radius = jnp.where(second >= _SIGN, -radius, radius)
    angle = (second << 1).view(jnp.int32).astype(real) * (math.pi * 2.0**-32)
    pair = stored([radius * x for x in _cosine_and_sine(angle)])
    return jnp.concatenate(pair)[:size].reshape(shape).astype(dtype)


def _cosine_and_sine(angle: Float[Array, " n"]) -> tuple[Array, Array]:
    """Within a quarter turn of 0. XLA's own are not vectorised on a CPU."""
    if angle.dtype != jnp.float32:
        return jnp.cos(angle), jnp.sin(angle)
    even, odd = (
        functools.reduce(lambda total, term: total * angle**2 + term, _SERIES[start::2][::-1])
        for start in (0, 1)
    )
    return jnp.asarray(even), angle * odd


def _folded(key: PRNGKeyArray, index: Int[ArrayLike, ""]) -> tuple[Array, Array]:
    """The two words of `jax.random.fold_in(key, index)`."""
    return stored(_encrypt(jax.random.key_data(key), jnp.asarray(index).astype(jnp.uint32)))


def _half(size: int) -> UInt32[Array, " n"]:
    """Counters for half of `size` numbers, in whole vectors if there are enough."""
    step = _WIDE if size >= _WIDE else 1
    return jnp.arange(step * -(-size // (2 * step)), dtype=jnp.uint32)


def _encrypt(
    key: Array | tuple[Array, Array], counter: Array
) -> tuple[UInt32[Array, " n"], UInt32[Array, " n"]]:
    """The cipher's two words for a key of two words and `n` counters."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = words[0], counter + words[1]
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            first += second
            second = first ^ ((second << turn) | (second >> (32 - turn)))
        first += words[(group + 1) % 3]
        second += words[(group + 2) % 3] + np.uint32(group + 1)
    return first, second
