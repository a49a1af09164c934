"""Faulty cells of a table, reported all at once."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

_LISTED = 1_000


class Fault(NamedTuple):
    row: int
    column: str
    reason: str


class TableError(ValueError):
    """A table cannot be read as it is.

    Attributes:
        faults: every faulty cell as `(row, column, reason)`, with rows counted from 0, where the
            trouble lies in cells. The message lists the first thousand.
    """

    def __init__(self, message: str, faults: Iterable[Fault] = ()) -> None:
        super().__init__(message)
        self.faults = tuple(faults)


@contextlib.contextmanager
def damaged_as(name: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file. This turns them into one."""
    try:
        yield
    except (TableError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:  # of the system, such as a full disk
            raise
        reason = str(error).strip().split("\n")[0].rstrip(".") or type(error).__name__
        raise TableError(f"{name} is damaged, or is no table ({reason}).") from error


def faults_where(where: np.ndarray, column: str, values: Any, reason: str) -> list[Fault]:
    return [Fault(int(row), column, _say(values[row], reason)) for row in np.flatnonzero(where)]


def raise_faults(
    faults: Iterable[Fault], subject: str, place: Callable[[int], str] = "row {}".format
) -> None:
    """Raise one error for all faults. Of several in one cell, the first stands."""
    cells: dict[tuple[int, str], Fault] = {}
    for fault in faults:
        cells.setdefault(fault[:2], fault)
    found = sorted(cells.values(), key=lambda fault: fault.row)
    if not found:
        return
    lines = [f"{place(row)}, column {column}: {reason}" for row, column, reason in found[:_LISTED]]
    if len(found) == 1:
        raise TableError(f"{subject}, {lines[0]}.", found)
    lines += [f"and {len(found) - _LISTED:,} more"] * (len(found) > _LISTED)
    raise TableError("\n  ".join([f"{subject} has {len(found):,} faulty cells:", *lines]), found)


def _say(value: Any, reason: str) -> str:
    if isinstance(value, str):
        shown = str(value) if len(value) <= 40 else value[:40] + "..."
        return f"{shown!r} {reason}" if value else "the cell is empty"
    return "the cell is empty" if value is None or value != value else f"{value:.10g} {reason}"
