"""Progress of long work, as records on the `rmjax.progress` logger."""

import logging
from collections.abc import Callable
from typing import TypeVar

import jax

State = TypeVar("State")

LOGGER = logging.getLogger("rmjax.progress")


def watched() -> bool:
    """Whether anyone listens. Unwatched work runs as one compiled call, without pauses."""
    return LOGGER.isEnabledFor(logging.INFO)


def announce(task: str, done: int, total: int) -> None:
    LOGGER.info("%s: %d of %d", task, done, total)


def in_stages(
    task: str,
    advance: Callable[[State, int], State],
    state: State,
    total: int,
    *,
    stride: int,
    report: bool,
) -> State:
    """Run `advance(state, limit)` up to `total`, and if watched, say how far it is every `stride`.

    A state that has finished early passes through the remaining calls unchanged. Traced work has
    no progress to `report`.
    """
    if not (report and watched()):
        return advance(state, total)
    for limit in [*range(stride, total, stride), total]:
        state = jax.block_until_ready(advance(state, limit))
        announce(task, limit, total)
    return state
