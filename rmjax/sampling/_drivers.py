"""Sources of standard normal drivers: pseudo-random, antithetic and scrambled Sobol points.

A source gives one scenario's drivers from a key and the scenario's index, so that no result depends
on how the scenarios are cut into blocks. `Net` is the engine's quicker form of Sobol points.
"""

import dataclasses
import functools
import importlib.resources
import math
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from .._internal._arrays import as_count, matmul, power_of_two, resized
from .._internal._batching import map_rows
from .._internal._blocks import map_blocks
from .._internal._checks import require_count
from .._internal._cpu_tricks import materialised, normal, paired_normal
from .._internal._keys import split, standard_key
from .._internal._steps import for_device, step

Bits = TypeVar("Bits", np.ndarray, Array)
Index = Int[ArrayLike, ""]
Table = UInt32[np.ndarray, "32 dimension"]

SOBOL_DIMENSIONS = 21_201  # Joe and Kuo's direction numbers end here
DIGITS = 30  # of the index of a point in a `Net`
_USEFUL_COLUMNS = 1_024  # together, later columns of Sobol points are hardly more even than chance
_SCRAMBLES = 4  # rounds of the hash that stands for Owen's scramble
_SIDE_BY_SIDE = 64  # points in a row of the work, so that even one driver fills a CPU's vectors
_BLOCK_ROWS, _BLOCK_NUMBERS = 8_192, 2**18  # the most in a block of draws, which stays in a cache
# How many dimensions have a recurrence of each degree: the counts of primitive polynomials.
_POLYNOMIALS = 1, 1, 1, 2, 2, 6, 6, 18, 16, 48, 60, 176, 144, 630, 756, 1800, 2048, 7710, 7776
_SCIPY_FILE = "_sobol_direction_numbers.npz"


class Drivers(Protocol):
    """A source of one scenario's standard normal drivers."""

    def __call__(
        self, key: PRNGKeyArray, index: Index, shape: tuple[int, ...], dtype: DTypeLike
    ) -> Float[Array, "*shape"]: ...


def pseudo_random(
    key: PRNGKeyArray, index: Index, shape: tuple[int, ...], dtype: DTypeLike = float
) -> Float[Array, "*shape"]:
    """Drivers that are independent from one scenario to the next."""
    return normal(standard_key(key), index, shape, dtype)


def box_muller(
    key: PRNGKeyArray, index: Index, shape: tuple[int, ...], dtype: DTypeLike = float
) -> Float[Array, "*shape"]:
    """Independent drivers like `pseudo_random`'s, but other numbers, which cost less to draw.

    `pseudo_random` gives the numbers of `jax.random.normal`, which makes one normal from both words
    of the Threefry cipher. This source makes two, by Box and Muller's transform. They reach 6.6
    standard deviations, and agree in float32 and float64 up to rounding.

    >>> import jax, rmjax
    >>> z = rmjax.drivers.draw(jax.random.key(0), 1_000, (40, 3), drivers=rmjax.drivers.box_muller)
    >>> round(float(z.std()), 1)
    1.0
    """
    return paired_normal(standard_key(key), index, shape, dtype)


def is_independent(drivers: Drivers) -> bool:
    """Whether a source's scenarios are independent, so that their spread shows their error."""
    return drivers is pseudo_random or drivers is box_muller


def antithetic(
    key: PRNGKeyArray, index: Index, shape: tuple[int, ...], dtype: DTypeLike = float
) -> Float[Array, "*shape"]:
    """Drivers in independent pairs, in which scenario `2i + 1` is minus scenario `2i`."""
    pair, second = jnp.divmod(index, 2)
    z = pseudo_random(key, pair, shape, dtype)
    return jnp.where(second == 1, -z, z)


def sobol(
    key: PRNGKeyArray, index: Index, shape: tuple[int, ...], dtype: DTypeLike = float
) -> Float[Array, "*shape"]:
    """Sobol points with a nested scramble, in up to 21,201 dimensions.

    Each point is exactly normal to 32 bits, but the points are not independent: use a power of
    two of them, and take standard errors over keys.
    """
    directions = sobol_directions(math.prod(shape))
    digits = jnp.asarray(index).astype(jnp.uint32)
    parts = (((digits >> place) & 1) * row for place, row in enumerate(directions))
    bits = _scrambled(functools.reduce(jnp.bitwise_xor, parts), _scramble(key, math.prod(shape)))
    return normal_from_bits(bits, dtype).reshape(shape)


def padded(drivers: Drivers, size: int) -> Drivers:
    """The source, but with pseudo-random numbers after Sobol's useful columns, if it needs any."""
    return _padded_sobol if drivers is sobol and size > _USEFUL_COLUMNS else drivers


def _padded_sobol(
    key: PRNGKeyArray, index: Index, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    first, second = split(key)
    rest = pseudo_random(second, index, (math.prod(shape) - _USEFUL_COLUMNS,), dtype)
    return jnp.concatenate([sobol(first, index, (_USEFUL_COLUMNS,), dtype), rest]).reshape(shape)


def bridged(drivers: Drivers = sobol) -> Drivers:
    """A source whose first dimensions set the broad shape of a path, by a Brownian bridge.

    The drivers' leading axis is taken to count equal steps. They stay in order of time, and each
    scenario stays exactly normal, so the model needs no change.

    >>> import jax, rmjax
    >>> rmjax.drivers.draw(jax.random.key(0), 8, (12, 2), drivers=rmjax.drivers.bridged()).shape
    (8, 12, 2)
    """
    return _Bridged(drivers)


@dataclasses.dataclass(frozen=True)
class _Bridged:
    """Equal for equal sources, so that compiled code is found again."""

    source: Drivers

    def __call__(
        self, key: PRNGKeyArray, index: Index, shape: tuple[int, ...], dtype: DTypeLike = float
    ) -> Float[Array, "*shape"]:
        z = self.source(key, index, shape, dtype)
        return bridged_drivers(z, jnp.arange(len(z) + 1, dtype=z.dtype)) if z.ndim and z.size else z


def bridged_drivers(
    z: Float[Array, " steps *rest"], dates: Float[Array, " steps+1"]
) -> Float[Array, " steps *rest"]:
    """A Brownian motion's standardised steps. `z[0]` sets its end, and later rows halve gaps."""
    steps = len(z)
    clock = dates.reshape(-1, *[1] * (z.ndim - 1))
    path = jnp.concatenate([jnp.zeros_like(z[:1]), jnp.sqrt(clock[-1:]) * z[:1]])
    places, used = np.array([0, steps]), 1
    while used < steps:
        gaps = np.flatnonzero(np.diff(places) > 1)
        left, right = places[gaps], places[gaps + 1]
        middle = (left + right) // 2
        share = (clock[middle] - clock[left]) / (clock[right] - clock[left])
        deviation = jnp.sqrt(share * (clock[right] - clock[middle]))
        new = path[gaps] + share * (path[gaps + 1] - path[gaps])
        new += deviation * z[used : used + len(gaps)]
        places, used = np.append(places, middle), used + len(gaps)
        path, places = jnp.concatenate([path, new])[np.argsort(places)], np.sort(places)
    return jnp.diff(path, axis=0) / jnp.sqrt(jnp.diff(clock, axis=0))


def draw(
    key: PRNGKeyArray,
    count: int,
    shape: tuple[int, ...],
    *,
    drivers: Drivers = pseudo_random,
    dtype: DTypeLike = float,
) -> Float[Array, " count *shape"]:
    """The first `count` scenarios of a source.

    >>> import jax, rmjax
    >>> rmjax.drivers.draw(jax.random.key(0), 8, (40, 3), drivers=rmjax.drivers.sobol).shape
    (8, 40, 3)
    """
    one = Partial(drivers, key, shape=tuple(shape), dtype=jnp.result_type(dtype))
    return map_rows(one, jnp.arange(require_count(count, "count")), task="Drawing")


def draw_rows(
    key: PRNGKeyArray, drivers: Drivers, count: int, size: int, dtype: DTypeLike, first: Index = 0
) -> Float[Array, "count size"]:
    """`draw`, by code that is compiled once for any count. `first` is a multiple of 64."""
    rows = for_device(min(power_of_two(_BLOCK_NUMBERS // max(size, 1)), _BLOCK_ROWS))
    starts, dtype = first + np.arange(0, count, rows, dtype=np.int32), jnp.dtype(dtype)
    drawn = map_blocks(lambda start: _block(key, drivers, start, rows, size, dtype), starts, 1)
    return resized(drawn, count)


@step
def _block(
    key: PRNGKeyArray, drivers: Drivers, start: Array, count: int, size: int, dtype: DTypeLike
) -> Float[Array, "count size"]:
    if drivers is not sobol or count < _SIDE_BY_SIDE or size == 0:
        return jax.vmap(lambda i: drivers(key, i, (size,), dtype))(start + jnp.arange(count))
    # A Sobol point is the exclusive or of one for its index's low digits and one for the others.
    directions, low = sobol_directions(size), np.zeros((1, size), np.uint32)
    for direction in directions[: _SIDE_BY_SIDE.bit_length() - 1]:
        low = np.vstack([low, low ^ direction])
    index = start.astype(jnp.uint32) + np.arange(0, count, _SIDE_BY_SIDE, dtype=np.uint32)
    digits = (index[None, :, None] >> np.arange(32, dtype=np.uint32)[:, None, None]) & 1
    parts = _exclusive_or(digits * directions[:, None]), _scramble(key, size)
    high, words = materialised(tuple(jnp.tile(x, _SIDE_BY_SIDE) for x in parts))
    bits = _scrambled(high ^ low.reshape(1, -1), words[:, :, None])
    return materialised(normal_from_bits(bits, dtype)).reshape(count, size)


def _scramble(key: PRNGKeyArray, size: int) -> UInt32[Array, "rounds 2 size"]:
    return jax.random.bits(standard_key(key), (_SCRAMBLES, 2, size), jnp.uint32)


def _scrambled(bits: UInt32[Array, "*shape"], words: UInt32[Array, "rounds 2 *#shape"]) -> Array:
    """Points with reversed digits, scrambled and put the right way round."""
    # With the digits reversed, sums and products carry from coarse digits to fine ones only.
    # So each round permutes the halves of every dyadic interval, as Owen's scramble does.
    for offset, factor in words:
        bits = bits + offset
        bits = bits ^ (bits * (factor << 1))
    return reversed_digits(bits)


def normal_from_bits(bits: UInt32[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """The normal at the middle of a 32-bit cell. Both tails are inverted near 0, never near 1."""
    upper = bits >> 31 == 1
    z = ndtri((jnp.where(upper, ~bits, bits).astype(dtype) + 0.5) * 2.0**-32)
    return jnp.where(upper, -z, z)


class Net(NamedTuple):
    """Sobol points whose scramble is paid for once, and not at every point.

    The scramble is Matoušek's (*On the L2-discrepancy for anchored boxes*): a random triangular
    matrix on the digits, and a random shift. It is linear, so it is applied to the direction
    numbers, and a point is then the exclusive or of those that its index picks. Points are columns
    here, so that even a single driver fills a processor's vectors.
    """

    directions: UInt32[Array, "30 size"]
    shift: UInt32[Array, " size"]

    def offsets(self, index: Int[Array, " n"]) -> UInt32[Array, "size n"]:
        """The points before the shift. Those of `i + j` are those of `i` and `j`, combined by
        exclusive or, if `i` and `j` have no binary digit in common."""
        digits = (index.astype(jnp.uint32)[None] >> np.arange(DIGITS, dtype=np.uint32)[:, None]) & 1
        return _exclusive_or(digits[:, None] * self.directions[:, :, None])

    def normals(
        self, offsets: UInt32[Array, " size *n"], dtype: DTypeLike
    ) -> Float[Array, " size *n"]:
        """Each point is the middle of its cell, so float32 reaches 5.4 standard deviations."""
        kept = min(jnp.finfo(dtype).nmant + 1, 31)
        bits = offsets ^ self.shift.reshape(-1, *[1] * (offsets.ndim - 1))
        cells = jax.lax.bitcast_convert_type(bits, jnp.int32) >> (32 - kept)
        normals = 2**0.5 * jax.lax.erf_inv((cells.astype(dtype) + 0.5) * 2.0 ** (1 - kept))
        return materialised(normals)


def scrambled_nets(key: PRNGKeyArray, stream: Int[Array, ""] | int, *sizes: int) -> list[Net]:
    """Independent nets in so many dimensions each. Every `stream` of a key gives others."""
    return _scrambled_nets(key, as_count(stream), [_net_directions(size) for size in sizes])


@functools.cache
def _net_directions(size: int) -> UInt32[np.ndarray, "30 size"]:
    table = reversed_digits(sobol_directions(min(size, _USEFUL_COLUMNS)))
    return table[:DIGITS, np.arange(size) % _USEFUL_COLUMNS]


@functools.partial(step, work="brief")
def _scrambled_nets(key: PRNGKeyArray, stream: Array, tables: list[np.ndarray]) -> list[Net]:
    plain, ends = jnp.hstack(tables), np.cumsum([table.shape[1] for table in tables])[:-1]
    words = jax.random.bits(jax.random.fold_in(key, stream), (33, plain.shape[1]), jnp.uint32)
    places = np.arange(32, dtype=np.uint32)[:, None]
    matrix = (words[:32] | np.uint32(2**31)) >> places
    directions = _exclusive_or(((plain[None] >> (31 - places[:, None])) & 1) * matrix[:, None])
    is_sobol = np.concatenate([np.arange(table.shape[1]) < _USEFUL_COLUMNS for table in tables])
    directions = jnp.where(is_sobol[None], directions, words[:DIGITS])
    return list(map(Net, jnp.split(directions, ends, axis=1), jnp.split(words[32], ends)))


def _exclusive_or(terms: UInt32[Array, " terms *shape"]) -> UInt32[Array, "*shape"]:
    return jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, (0,))


def turned(
    z: Float[Array, " size *n"], direction: Float[Array, " size"]
) -> Float[Array, " size *n"]:
    """Reflect normal points so that their first coordinate comes to lie along `direction`.

    They stay standard normal, and Sobol's most even column goes to what matters most. A direction
    of 0 changes nothing.
    """
    if len(z) < 2:
        return z
    length = jnp.linalg.norm(direction)
    # Of the two reflections, this one is never close to dividing by zero.
    normal = direction + jnp.where(direction[0] < 0, -length, length) * (np.arange(len(z)) == 0)
    normal = (normal / jnp.maximum(jnp.linalg.norm(normal), 1e-15)).reshape(-1, *[1] * (z.ndim - 1))
    if z.ndim == 1:  # under `vmap`, jaxlib 0.10's CPU library gets the sum below wrong for five
        return z - 2 * normal * matmul(normal, z)
    return z - 2 * normal * jnp.sum(normal * z, axis=0, keepdims=True)


@functools.cache
def sobol_directions(dimension: int) -> Table:
    """Joe and Kuo's direction numbers, as SciPy has them, with their digits reversed.

    The first `s` of a dimension of degree `s` give all the others, by Sobol's recurrence:
    `v[k] = v[k - s] ^ (v[k - s] >> s) ^ a[1] v[k - 1] ^ ... ^ a[s - 1] v[k - s + 1]`.
    """
    if dimension > SOBOL_DIMENSIONS:
        raise ValueError(
            f"Sobol points exist in at most {SOBOL_DIMENSIONS:,} dimensions; got {dimension:,}."
            " Use rmjax.drivers.pseudo_random."
        )
    degrees = np.repeat(np.arange(len(_POLYNOMIALS)), _POLYNOMIALS)[:dimension]
    try:
        table, taps = _from_file(degrees)
    except (OSError, KeyError):
        table, taps = _from_points(degrees)
    table[:, :1] = np.uint32(2**31) >> np.arange(32, dtype=np.uint32)[:, None]
    for degree, columns in _by_degree(degrees):
        v, a = table[:, columns], taps[:, columns]
        for place in range(degree, 32):
            v[place] = v[place - degree] ^ (v[place - degree] >> degree)
            for lag in range(1, degree):
                v[place] ^= a[lag] * v[place - lag]
    return reversed_digits(table)


def reversed_digits(bits: Bits) -> Bits:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits >> shift) & mask) | ((bits & mask) << shift)
    return (bits >> 16) | (bits << 16)


def _by_degree(degrees: np.ndarray) -> list[tuple[int, slice]]:
    ends = np.cumsum(_POLYNOMIALS)
    return [(k, slice(ends[k - 1], ends[k])) for k in range(1, degrees.max(initial=0) + 1)]


def _from_file(degrees: np.ndarray) -> tuple[Table, Table]:
    """Each dimension's first numbers, and its recurrence's coefficients by lag.

    They come from SciPy's own file, which spares the second that importing `scipy.stats` takes.
    """
    places = np.arange(32)[:, None]
    first, polynomials = (x[: len(degrees)].T for x in _saved(_SCIPY_FILE))
    table = np.pad(first, ((0, 32 - len(first)), (0, 0))) << (31 - places)
    taps = (polynomials >> np.maximum(degrees - places, 0)) & 1
    return table.astype(np.uint32), taps.astype(np.uint32)


@functools.cache
def _saved(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each dimension's first numbers and its polynomial, unpacked once for all the sizes."""
    with (importlib.resources.files("scipy") / "stats" / name).open("rb") as file:
        saved = np.load(file)
        return saved["vinit"], saved["poly"]


def _from_points(degrees: np.ndarray) -> tuple[Table, Table]:
    """The same from SciPy's public points, should that file move.

    Each `v[k]` ends in binary place `k`, so `v[s]` reveals the coefficients one place at a time.
    """
    from scipy.stats import qmc

    engine = qmc.Sobol(len(degrees), scramble=False, bits=32)
    table, taps = np.zeros((2, 32, len(degrees)), np.uint32)
    for place in range(degrees.max(initial=0) + 1):
        # In Gray's order, point 2^(k + 1) - 1 is direction k itself.
        if skipped := 2 ** (place + 1) - 1 - engine.num_generated:
            engine.fast_forward(skipped)
        table[place] = engine.random(1)[0] * 2.0**32
    for degree, columns in _by_degree(degrees):
        v, a = table[:, columns], taps[:, columns]
        rest = v[degree] ^ v[0] ^ (v[0] >> degree)
        for lag in range(1, degree):
            a[lag] = (rest >> (31 - degree + lag)) & 1
            rest ^= a[lag] * v[degree - lag]
    return table, taps
