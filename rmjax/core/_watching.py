"""What a user's lines ask of JAX and NumPy, where the traced program does not show it."""

import functools
import os
import random
import sys
import sysconfig
from collections.abc import Callable
from types import FrameType
from typing import NamedTuple

import numpy as np

from .._internal._keys import global_draws

_INSTALLED = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<frozen ",
)


class Watched(NamedTuple):
    """What the lines of a user's function did.

    Attributes:
        bounds: the bounds of slices, each with its line.
        writes: the lines with an `x.at[i].set(y)` or the like that names no `mode`.
        seeded: the lines that seed a generator of Python's or NumPy's.
    """

    bounds: list[tuple[str, object]]
    writes: set[str]
    seeded: list[str]


def users_line(file: str, number: int | None) -> str | None:
    """A line in words, or None if it is a part of Python, of rmjax or of an installed package."""
    return f"line {number} of {os.path.basename(file)}" if _is_users(file) else None


@functools.cache
def _is_users(file: str) -> bool:
    return not (file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file)


def watched(run: Callable[[], object]) -> Watched | None:
    """Run a trace under Python's profiling hook. If a profiler holds that, nothing is known."""
    found, suspects = Watched([], set(), []), list[str]()

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event != "call" or not (caller := frame.f_back):
            return
        if _is_users(frame.f_code.co_filename):
            if "seed" in frame.f_code.co_names:
                suspects.append(f"{users_line(frame.f_code.co_filename, frame.f_lineno)} or after")
        elif line := users_line(caller.f_code.co_filename, caller.f_lineno):
            given = frame.f_locals
            for x in _unpacked(tuple(given.values())):
                if isinstance(x, slice):
                    found.bounds.extend([(line, x.start), (line, x.stop)])
                elif isinstance(x, np.random.SeedSequence | random.Random):
                    found.seeded.append(line)
            if given.get("mode", 0) is None and "self" in given and frame.f_code.co_name != "get":
                found.writes.add(line)

    if sys.getprofile() is not None:
        return None
    sys.setprofile(watch)
    try:
        run()
    finally:
        sys.setprofile(None)
    if suspects and _seeds_numpy(run):
        found.seeded.append(suspects[0])
    return found


def _unpacked(x: object) -> list[object]:
    return [z for y in x for z in _unpacked(y)] if type(x) is tuple else [x]


def _seeds_numpy(run: Callable[[], object]) -> bool:
    """Whether a run puts NumPy's global generator back to where the last one left it."""
    state, before = np.random.get_state(legacy=False), global_draws()  # noqa: NPY002
    np.random.random()  # noqa: NPY002
    run()
    after = global_draws()
    np.random.set_state(state)  # noqa: NPY002
    return after == before
