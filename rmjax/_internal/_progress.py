"""Progress of long work, as records on the `rmjax.progress` logger."""

import logging

LOGGER = logging.getLogger("rmjax.progress")


def watched() -> bool:
    """Whether anyone listens. Unwatched work runs as one compiled call, without pauses."""
    return LOGGER.isEnabledFor(logging.INFO)


def announce(task: str, done: int, total: int) -> None:
    LOGGER.info("%s: %d of %d", task, done, total)
