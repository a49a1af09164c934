"""What a case is made of, and how one side of it is measured.

A case is a module with `SIDES`, a mapping of names to functions. Each function runs in a process of
its own. It takes the records of the earlier sides, prepares its data, and returns its `Work`.
`PEERS` gives, for a side of ours, the sides that do the same work on equal terms. With `IN_TURN`,
those sides are timed in turn. A case that times something else has `run() -> (figures, table)`
instead.
"""

import importlib
import json
import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax

Records = dict[str, dict[str, Any]]


class Work(NamedTuple):
    """`run` is timed, and `check` turns its result into figures that show its accuracy.

    With a `scale` above 1, `run` does that fraction of the work, and its times are multiplied.

    Attributes:
        sample: makes the argument of `run` from a call's number, outside the timing. The figures
            are then means over `repeats` samples.
        needs: the least work that `run` must do, by the name of the machine's limit on it.
    """

    run: Callable[..., Any]
    check: Callable[[Any], dict[str, float]] = lambda _: {}
    repeats: int = 3
    scale: float = 1.0
    sample: Callable[[int], Any] | None = None
    needs: Mapping[str, float] = {}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_devices(count: int | None = None) -> None:
    """By default a device per core, as the command line has. Call it before JAX is used."""
    jax.config.update("jax_num_cpu_devices", count or cores())


def figures(work: Work) -> dict[str, float]:
    """The mean checks of a work that has samples, without timing it."""
    assert work.sample is not None
    return _mean([work.check(work.run(work.sample(index))) for index in range(work.repeats)])


def least_effort(
    work: Callable[[int], Work], efforts: Iterable[int], errors: dict[str, float]
) -> int:
    """The first effort whose mean errors are all within those given.

    Another process searches, so that the search adds nothing to the memory of this one.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_search, work, list(efforts), errors).result()


def _search(work: Callable[[int], Work], efforts: list[int], errors: dict[str, float]) -> int:
    warnings.simplefilter("ignore")
    use_devices()
    for effort in efforts:
        found = figures(work(effort))
        if all(found[name] <= error for name, error in errors.items()):
            return effort
    raise RuntimeError(f"The errors {errors} were not reached; the last were {found}.")


class Timer:
    """The calls of one side so far. The first is the cold one."""

    def __init__(self, work: Work) -> None:
        self.work, self.calls, self.results = work, [], {}
        self.gigabytes, self.figures = 0.0, {}
        self._call(0)

    def warm(self) -> None:
        self._call(len(self.calls) - 1)

    def checked(self) -> None:
        """Find the figures, once. The memory of that is not the work's."""
        if self.gigabytes:
            return
        for index in range(self.work.repeats if self.work.sample else 1):
            if index not in self.results:
                self._call(index, timed=False)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        self.gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        self.figures = _mean([self.work.check(result) for result in self.results.values()])

    def record(self) -> dict[str, Any]:
        seconds, busy = zip(*self.calls[1:] or self.calls, strict=True)
        median, scale = statistics.median(seconds), self.work.scale
        return {
            "median": scale * median,
            "spread": [scale * min(seconds), scale * max(seconds)],
            "compile": max(self.calls[0][0] - median, 0),
            "gigabytes": self.gigabytes,
            "threads": statistics.median(busy),
            "scale": scale,
            "repeats": self.work.repeats,
            "needs": dict(self.work.needs),
            "figures": self.figures,
        }

    def _call(self, index: int, timed: bool = True) -> None:
        sample = self.work.sample
        arguments = [jax.block_until_ready(sample(index))] if sample else []
        place = index if sample else 0
        self.results.pop(place, None)
        start, processor = time.perf_counter(), time.process_time()
        self.results[place] = jax.block_until_ready(self.work.run(*arguments))
        seconds = time.perf_counter() - start
        if timed:
            self.calls.append((seconds, (time.process_time() - processor) / seconds))


def _mean(checks: list[dict[str, float]]) -> dict[str, float]:
    return {name: statistics.fmean(float(check[name]) for check in checks) for name in checks[0]}


def serve(case: str, side: str, earlier: str) -> None:
    """Make the cold call, and then do what each line of input says. Each gets a record back."""
    warnings.simplefilter("ignore")
    answers, sys.stdout = sys.stdout, sys.stderr
    timer = Timer(importlib.import_module(f"benchmarks.{case}").SIDES[side](json.loads(earlier)))
    requests = {"record": lambda: None, "warm": timer.warm, "checked": timer.checked}
    for line in sys.stdin:
        requests[line.strip()]()
        print(json.dumps(timer.record()), file=answers, flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
