"""Cells at work side by side, with their count and the time that remains.

Compiling and training a small network each keep one core busy, so the cells of a table run on
threads, which share compiled code. A thread needs one of a few slots to work, and gives it up
while it waits for something that another is making.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import random
import sys
import threading
import time
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

Key = TypeVar("Key", bound=tuple[str, ...])
Result = TypeVar("Result")

_MOST_SHARING = 10  # tasks that one cell fills. What more of them need is only their reference.
_SLOTS = contextvars.ContextVar[threading.Semaphore | None]("slots", default=None)
_SAVED_ONLY = contextvars.ContextVar("saved_only", default=False)
_LOCKS: dict[Hashable, threading.Lock] = collections.defaultdict(threading.Lock)


class _NotSavedError(Exception):
    """A task needs new work, while only saved results are being looked for."""


def gather(
    tasks: Mapping[Key, Callable[[], Result]],
    jobs: int,
    draft: Callable[[dict[Key, Result]], None] = lambda _: None,
    last: Collection[str] = (),
) -> dict[Key, Result]:
    """The tasks' results. `draft` gets those so far, whenever more have come and some are missing.

    Those that are saved come first. The others run in a shuffled order, so that the time of the
    first few tells that of the rest. Those with one of the `last` names come at the end.
    """
    found: dict[Key, Result] = {}
    by_cell: dict[str, list[Key]] = collections.defaultdict(list)
    for key, task in tasks.items():
        try:
            found[key] = _with(_SAVED_ONLY, True, task)
        except _NotSavedError as cell:
            by_cell[str(cell)].append(key)
    groups = [keys for keys in by_cell.values() if len(keys) <= _MOST_SHARING]
    groups += [[key] for keys in by_cell.values() if len(keys) > _MOST_SHARING for key in keys]
    random.Random(0).shuffle(groups)
    missing = sorted(itertools.chain(*groups), key=lambda key: any(x in last for x in key))
    start, reporting, begun = time.perf_counter(), threading.Lock(), []

    def fill(key: Key) -> None:
        begun.append(key)
        result = tasks[key]()
        with reporting:
            found[key], seconds = result, time.perf_counter() - start
            text = f"[{len(found)}/{len(tasks)}] {', '.join(key)}: done after {_duration(seconds)}"
            if left := len(tasks) - len(found):
                draft(found)
                done = (len(missing) - left + len(begun)) / 2  # those at work count as half done
                text += f", about {_duration(seconds * (len(missing) / done - 1))} remaining"
            say(text)

    if missing:
        say(f"[{len(found)}/{len(tasks)}] {len(missing)} to compute, {jobs} at a time")
        draft(found)
        slots = threading.Semaphore(jobs - 1) if jobs > 1 else None  # this thread has one
        _with(_SLOTS, slots, lambda: side_by_side(fill, missing))
    return {key: found[key] for key in tasks}


def side_by_side(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """`map`, on as many threads as there are free slots. After an error, no further item starts."""
    if (slots := _SLOTS.get()) is None:
        return list(map(function, items))
    results, errors, threads = {}, [], []

    def work(place: int, item: Any) -> None:
        try:
            results[place] = function(item)
        except BaseException as error:
            errors.append(error)
        finally:
            slots.release()

    slots.release()
    for place, item in enumerate(items):
        slots.acquire()
        if errors:
            slots.release()
            break
        arguments = work, place, item
        threads.append(threading.Thread(target=contextvars.copy_context().run, args=arguments))
        threads[-1].start()
    for thread in threads:
        thread.join()
    slots.acquire()
    if errors:
        raise errors[0]
    return [results[place] for place in range(len(threads))]


@contextlib.contextmanager
def alone_with(name: Hashable) -> Iterator[None]:
    """A block that only one thread at a time is in, for each name."""
    lock, slots = _LOCKS[name], _SLOTS.get() or threading.Semaphore(0)
    if not lock.acquire(blocking=False):
        slots.release()
        lock.acquire()
        slots.acquire()
    try:
        yield
    finally:
        lock.release()


def shared(function: Callable[..., Result]) -> Callable[..., Result]:
    """`functools.cache`, where a second thread waits for the first one's result."""
    cached = functools.cache(function)

    @functools.wraps(function)
    def once(*arguments: Hashable) -> Result:
        with alone_with((function, arguments)):
            return cached(*arguments)

    return once


def announce_work(name: str) -> None:
    """Call this before work that takes time, so that `gather` counts its task as missing."""
    if _SAVED_ONLY.get():
        raise _NotSavedError(name)


def say(text: str) -> None:
    print(f"{text}\n", end="", file=sys.stderr, flush=True)


def _with(variable: contextvars.ContextVar[Any], value: Any, run: Callable[[], Result]) -> Result:
    context = contextvars.copy_context()
    context.run(variable.set, value)
    return context.run(run)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
