"""Find slices that ask for more numbers than their array has."""

import contextlib
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np

from ._sources import JAX, is_installed, line_of


@contextlib.contextmanager
def short_slices(lengths: tuple[int, ...]) -> Iterator[list[tuple[str, int, int]]]:
    """The line, stop and size of each slice that reaches beyond an axis of such a length.

    Python cuts `z[:4]` short before JAX records it, so this watches the calls, as a debugger would.
    """
    found: list[tuple[str, int, int]] = []

    def watch(frame: FrameType, event: str, _: Any) -> None:
        if frame.f_code.co_name != "_getitem" or not frame.f_code.co_filename.startswith(JAX):
            return
        caller: Any = frame.f_back
        while caller.f_code.co_filename.startswith(JAX):
            caller = caller.f_back
        if event == "call" and not is_installed(file := caller.f_code.co_filename):
            array, index, *_ = *frame.f_locals.values(), None
            for stop, size in _stops(index, getattr(array, "shape", ())):
                if stop > size and size in lengths:
                    found.append((line_of(file, caller.f_lineno), stop, size))

    install = sys.settrace if sys.gettrace() is None else sys.setprofile
    is_free = bool(lengths) and None in (sys.gettrace(), sys.getprofile())
    try:
        if is_free:
            install(watch)
        yield found
    finally:
        if is_free:
            install(None)


def _stops(index: Any, shape: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """How many entries each slice of an index needs, and how many its axis has."""
    parts = [x for x in (index if isinstance(index, tuple) else (index,)) if x is not None]
    gap = next((k for k, x in enumerate(parts) if x is Ellipsis), len(parts))
    before = zip(parts[:gap], shape, strict=False)
    for part, size in (*before, *zip(parts[:gap:-1], shape[::-1], strict=False)):
        if not isinstance(part, slice):
            continue
        start, stop, stride = (
            int(x) if isinstance(x, int | np.integer) else default
            for x, default in ((part.start, 0), (part.stop, 0), (part.step, 1))
        )
        if stride > 0 and 0 <= start < stop:
            yield range(start, stop, stride)[-1] + 1, size
        elif stride > 0:
            yield abs(start), size
