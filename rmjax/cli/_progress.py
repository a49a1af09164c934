"""Progress on standard error: bars on a terminal, and an occasional line in a log."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

_LOG_SECONDS = 5


class _Display(logging.Handler):
    def __init__(self, bars: Progress) -> None:
        super().__init__()
        self.bars, self.last = bars, time.monotonic()
        self.tasks: dict[str, TaskID] = {}

    def emit(self, record: logging.LogRecord) -> None:
        arguments: Any = record.args
        task, done, total = arguments
        if not self.bars.disable:
            if task not in self.tasks:
                self.tasks[task] = self.bars.add_task(task)
            self.bars.update(self.tasks[task], completed=done, total=total)
        elif time.monotonic() - self.last > _LOG_SECONDS:
            self.last = time.monotonic()
            print(f"{task}: {done:,} of {total:,}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def show_progress() -> Iterator[None]:
    console, logger = Console(stderr=True), logging.getLogger("rmjax.progress")
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bars:
        display, before = _Display(bars), (logger.level, logger.propagate)
        logger.addHandler(display)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(display)
            logger.setLevel(before[0])
            logger.propagate = before[1]
