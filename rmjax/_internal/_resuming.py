"""A run that reads saved batches: it starts again if they prove stale, and says what it reused."""

import contextlib
import contextvars
import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ._kept import KeptBatches

Function = TypeVar("Function", bound=Callable[..., Any])

# At the level of a warning, Python shows a record without any set-up.
LOGGER = logging.getLogger("rmjax.resume")


@dataclasses.dataclass
class Tally:
    """Rows: those taken from the folder, run again as a check, saved but not usable, and run."""

    reused: int = 0
    checked: int = 0
    refused: int = 0
    paid: int = 0


@dataclasses.dataclass
class Run:
    tallies: dict[KeptBatches, Tally] = dataclasses.field(default_factory=dict)
    is_stale: bool = False  # rows that it has already used were then discarded


_RUN: contextvars.ContextVar[Run | None] = contextvars.ContextVar("run", default=None)


@contextlib.contextmanager
def current_run() -> Iterator[Run]:
    """The run that is under way, or else a new one, which is reported when it ends."""
    if (run := _RUN.get()) is not None:
        yield run
        return
    token = _RUN.set(run := Run())
    try:
        yield run
    finally:
        _RUN.reset(token)
    for kept, tally in run.tallies.items():
        if tally.reused or tally.checked or tally.refused:
            LOGGER.warning("%s", _report(kept, tally))


def resumable(estimator: Function) -> Function:
    """Make all of a function's requests one run, which starts again if it has used stale rows."""

    @functools.wraps(estimator)
    def run_until_fresh(*arguments: Any, **keywords: Any) -> Any:
        is_outermost = _RUN.get() is None
        with current_run() as run:
            try:
                return estimator(*arguments, **keywords)
            except RuntimeError:
                if not (is_outermost and run.is_stale):
                    raise
            for tally in run.tallies.values():
                tally.reused = 0
            return estimator(*arguments, **keywords)

    return run_until_fresh  # type: ignore[return-value]


def _report(kept: KeptBatches, tally: Tally) -> str:
    text = f"Reused {tally.reused:,} saved rows from {kept.folder}, and ran {tally.paid:,} rows."
    basis = "code and data" if kept.version is None else f"version, {kept.version!r},"
    if tally.checked:
        text += f" Checked the model's {basis} and the losses of {tally.checked:,} saved rows."
    if tally.refused:
        text += f" {tally.refused:,} saved rows could not be shown to be this model's."
    return text
