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
_SLOTS = contextvars.ContextVar["_Slots | None"]("slots", default=None)
_RANK = contextvars.ContextVar[tuple[int, ...]]("rank", default=())  # of a thread's task
_SAVED_ONLY = contextvars.ContextVar("saved_only", default=False)
_LOCKS: dict[Hashable, threading.Lock] = collections.defaultdict(threading.Lock)


class _NotSavedError(Exception):
    """A task needs new work, while only saved results are being looked for."""


class _Slots:
    """A semaphore that serves the earliest task first, so that a table fills steadily."""

    def __init__(self, free: int) -> None:
        self._free, self._change = free, threading.Condition()
        self._waiting: list[tuple[int, ...]] = []

    def acquire(self, *place: int) -> None:
        """For this thread's task, or for its part in that place."""
        with self._change:
            self._waiting.append(rank := _RANK.get() + place)
            self._change.wait_for(lambda: self._free and rank == min(self._waiting))
            self._waiting.remove(rank)
            self._free -= 1
            self._change.notify_all()

    def release(self) -> None:
        with self._change:
            self._free += 1
            self._change.notify_all()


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
    start, reporting = time.perf_counter(), threading.Lock()

    def fill(key: Key) -> None:
        result = tasks[key]()
        with reporting:
            found[key], seconds = result, time.perf_counter() - start
            text = f"[{len(found)}/{len(tasks)}] {', '.join(key)}: done after {_duration(seconds)}"
            if left := len(tasks) - len(found):
                draft(found)
                done = len(missing) - left + min(left, jobs - 1) / 2  # those at work are half done
                text += f", about {_duration(seconds * (len(missing) / done - 1))} remaining"
            say(text)

    if missing:
        say(f"[{len(found)}/{len(tasks)}] {len(missing)} to compute, {jobs} at a time")
        draft(found)
        slots = _Slots(jobs - 1) if jobs > 1 else None  # this thread has one
        _with(_SLOTS, slots, lambda: side_by_side(fill, missing))
    return {key: found[key] for key in tasks}


def side_by_side(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """`map`, on as many threads as there are free slots. After an error, no further item starts."""
    if (slots := _SLOTS.get()) is None:
        return list(map(function, items))
    results, errors, threads = {}, [], []

    def work(place: int, item: Any) -> None:
        _RANK.set((*_RANK.get(), place))
        try:
            results[place] = function(item)
        except BaseException as error:
            errors.append(error)
        finally:
            slots.release()

    slots.release()
    for place, item in enumerate(items):
        slots.acquire(place)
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
    lock, slots = _LOCKS[name], _SLOTS.get() or _Slots(0)
    while not lock.acquire(blocking=False):
        slots.release()
        with lock:  # it is not kept, since others would then wait for this thread's slot too
            pass
        slots.acquire()
    try:
        yield
    finally:
        lock.release()


def shared(function: Callable[..., Result]) -> Callable[..., Result]:
    """`functools.cache`, where a second thread waits for the first one's result."""
    found: dict[Hashable, Result] = {}

    @functools.wraps(function)
    def once(*arguments: Hashable) -> Result:
        if arguments not in found:
            with alone_with((function, arguments)):
                if arguments not in found:
                    found[arguments] = function(*arguments)
        return found[arguments]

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
