"""Notice draws from Python's and NumPy's global generators, which no key controls."""

import pickle
import random
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


def noting_draws(run: Callable[[], Result]) -> tuple[Result, bool]:
    """`run()`, and whether it moved a generator on. A rare event leaves no other sign of that."""
    before = _states()
    return run(), _states() != before


def _states() -> tuple[Any, ...]:
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002
