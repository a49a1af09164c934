"""The direction numbers of Sobol's sequence: Joe and Kuo's, as SciPy has them."""

import functools
import importlib.resources
from typing import Any

import numpy as np
from jaxtyping import UInt32

SOBOL_DIMENSIONS = 21_201
# How many dimensions have a recurrence of each degree: the counts of primitive polynomials.
_POLYNOMIALS = 1, 1, 1, 2, 2, 6, 6, 18, 16, 48, 60, 176, 144, 630, 756, 1800, 2048, 7710, 7776
_FILE = "_sobol_direction_numbers.npz"

Table = UInt32[np.ndarray, "32 dimension"]
Taps = UInt32[np.ndarray, "32 dimension"]  # row `k` holds the recurrence's coefficient of lag `k`


@functools.cache
def sobol_directions(dimension: int) -> Table:
    """With their digits reversed.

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


def reversed_digits(bits: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits >> shift) & mask) | ((bits & mask) << shift)
    return (bits >> 16) | (bits << 16)


def _by_degree(degrees: np.ndarray) -> list[tuple[int, slice]]:
    ends = np.cumsum(_POLYNOMIALS)
    return [(k, slice(ends[k - 1], ends[k])) for k in range(1, degrees.max(initial=0) + 1)]


def _from_file(degrees: np.ndarray) -> tuple[Table, Taps]:
    """From SciPy's own file, which spares the second that importing `scipy.stats` takes."""
    places = np.arange(32)[:, None]
    first, polynomials = (x[: len(degrees)].T for x in _saved(_FILE))
    table = np.pad(first, ((0, 32 - len(first)), (0, 0))) << (31 - places)
    taps = (polynomials >> np.maximum(degrees - places, 0)) & 1
    return table.astype(np.uint32), taps.astype(np.uint32)


@functools.cache
def _saved(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each dimension's first numbers and its polynomial, unpacked once for all the sizes."""
    with (importlib.resources.files("scipy") / "stats" / name).open("rb") as file:
        saved = np.load(file)
        return saved["vinit"], saved["poly"]


def _from_points(degrees: np.ndarray) -> tuple[Table, Taps]:
    """From SciPy's public points, should that file move.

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
