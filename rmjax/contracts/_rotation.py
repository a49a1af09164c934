"""Putting drivers in order of time, where `paths` builds later dates first.

A Brownian bridge or principal components spread each driver over many dates. No martingale in such
drivers can follow the state. They are a rotation of ones that arrive date by date, which the
states' gradients reveal.
"""

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from .._internal._arrays import replace
from .._internal._batching import map_rows
from ._filtration import first_dates
from ._scenario import Scenario

_POINTS = 4
_MOST_NUMBERS = 2**24  # in the gradients, or in the rotation
_NEW = 1e-3  # a gradient with less of its length outside the known directions adds none


def in_time_order(scenario: Scenario) -> tuple[Scenario, Int[np.ndarray, " drivers"]]:
    """The scenario, rotated if that helps, and the date at which each of its drivers is known."""
    first, count = first_dates(scenario), scenario.drivers
    dates = np.unique(first[first >= 0])
    numbers = count * max(count, _POINTS * scenario.dates * scenario.inputs)
    if not dates.size or dates[0] + dates.size == scenario.dates or numbers > _MOST_NUMBERS:
        return scenario, first
    points = np.random.default_rng(0).standard_normal((_POINTS, count), scenario.dtype)
    try:
        gradients = np.array(map_rows(Partial(_gradients, scenario), points, task=None), float)
    except (ValueError, TypeError, NotImplementedError):  # a callback has no gradient
        return scenario, first
    known, arrivals = np.zeros((0, count)), 0
    for date in range(scenario.dates):
        new = _new_directions(gradients[:, date].reshape(-1, count), known)
        known, arrivals = np.vstack([known, new]), arrivals + bool(len(new))
    if arrivals <= dates.size:
        return scenario, first
    rotation = np.linalg.qr(known.T, mode="complete").Q.T.astype(scenario.dtype)
    rotated = replace(scenario, rotation=jax.device_put(rotation))
    later = first_dates(rotated)
    return (rotated, later) if np.unique(later[later >= 0]).size > dates.size else (scenario, first)


def _gradients(scenario: Scenario, z: Array) -> Float[Array, "dates inputs drivers"]:
    return jax.jacfwd(lambda z: scenario(z)[0])(z)


def _new_directions(rows: np.ndarray, known: np.ndarray) -> Float[np.ndarray, "new drivers"]:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    usable = (lengths > 0) & (lengths < np.inf)
    rows = np.divide(rows, lengths, out=np.zeros_like(rows), where=usable)
    _, sizes, directions = np.linalg.svd(rows - rows @ known.T @ known, full_matrices=False)
    return directions[sizes > _NEW]
