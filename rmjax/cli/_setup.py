"""What surrounds a command's work: its warnings, JAX's settings, the cache on disk and progress."""

import contextlib
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import rmjax

from .._internal._cache_entries import remove_damaged

PROGRESS = logging.getLogger("rmjax.progress")

_MOST_DEVICES = 16  # each costs memory and time to start
_CACHE_BYTES = 256 * 2**20
_LOG_SECONDS = 5  # between two lines of progress, where there is no terminal


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """After the block its warnings are printed, each once, and the list holds them."""
    from .._internal._warnings import held_warnings

    def note_foreign(message: Warning | str, *_: Any, **__: Any) -> None:
        """The warnings of JAX and of the user's file come through Python's own hook."""
        held.append(Warning(message))

    messages: list[str] = []
    with held_warnings(Warning) as held:
        usual, warnings.showwarning = warnings.showwarning, note_foreign
        try:
            yield messages
        finally:
            warnings.showwarning = usual
            messages += dict.fromkeys(map(str, held))
            for message in messages:
                print(f"Warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def using_jax(float64: bool = False, *, on_threads: bool = False) -> Iterator[None]:
    """Set JAX up, keep its compiled code on disk, and show the progress of the block.

    Work that spreads itself `on_threads` keeps one device. Otherwise each core becomes one.
    """
    import jax

    from .._internal._steps import cores

    if float64:
        jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if not on_threads and not chosen:
        with contextlib.suppress(RuntimeError):  # JAX has started already
            jax.config.update("jax_num_cpu_devices", min(cores(), _MOST_DEVICES))
    # Whatever a user's file prints must not end up in the JSON.
    with _cache_on_disk(), _showing_progress(), contextlib.redirect_stdout(sys.stderr):
        yield


def without_unrolling() -> None:
    """Save a fifth of a contract's compiling. XLA reads this option only from the environment."""
    flags, option = os.getenv("XLA_FLAGS", ""), "--xla_backend_extra_options"
    if "jax" not in sys.modules and option not in flags and flags.startswith("--" * bool(flags)):
        os.environ["XLA_FLAGS"] = f"{option}=xla_cpu_disable_loop_unrolling {flags}"


@contextlib.contextmanager
def _cache_on_disk() -> Iterator[None]:
    """Use a folder of our own, unless the user has set one or there is nowhere to put it."""
    with contextlib.ExitStack() as after:
        if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            remove_damaged(Path(chosen))
        elif chosen is None:
            with contextlib.suppress(OSError):
                if folder := rmjax.keep_compiled():
                    after.callback(_trim_cache, folder)
        yield


def _trim_cache(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the others fit.

    JAX's own limit needs a lock and a second file for each entry, which a kill can leave missing.
    """
    entries, total = [], 0
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another run may be trimming too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _CACHE_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def _showing_progress() -> Iterator[None]:
    """On standard error: bars on a terminal, and an occasional line in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    bars = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    tasks: dict[str, TaskID] = {}
    last_line, level = time.monotonic(), PROGRESS.level

    def show(record: logging.LogRecord) -> bool:
        """As the logger's filter, it takes each record and lets none go further."""
        nonlocal last_line
        task, done, total = cast(tuple[str, int, int], record.args)
        if console.is_terminal:
            if task not in tasks:
                tasks[task] = bars.add_task(task)
            bars.update(tasks[task], completed=done, total=total)
        elif time.monotonic() - last_line > _LOG_SECONDS:
            last_line = time.monotonic()
            print(f"{task}: {done:,} of {total:,}", file=sys.stderr, flush=True)
        return False

    PROGRESS.addFilter(show)
    PROGRESS.setLevel(logging.INFO)
    try:
        with bars:
            yield
    finally:
        PROGRESS.removeFilter(show)
        PROGRESS.setLevel(level)
