"""What a case is made of, and how one side of it is measured.

A case is a module with `SIDES`, a mapping of names to functions. Each function runs in a process of
its own. It takes the records of the earlier sides, prepares its data, and returns its `Work`.
`PEERS` gives, for a side of ours, the sides that do the same work. A case that times something else
has `run() -> (figures, table)` instead.
"""

import importlib
import json
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

Records = dict[str, dict[str, Any]]


class Work(NamedTuple):
    """`run` is timed, and `check` turns its result into figures that show its accuracy.

    With a `scale` above 1, `run` does that fraction of the work, and its times are multiplied.
    """

    run: Callable[[], Any]
    check: Callable[[Any], dict[str, float]] = lambda _: {}
    repeats: int = 3
    scale: float = 1.0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_devices(count: int | None = None) -> None:
    """By default a device per core, as the command line has. Call it before JAX is used."""
    jax.config.update("jax_num_cpu_devices", count or cores())


def measure(work: Work) -> dict[str, Any]:
    seconds, busy = [], []
    for _ in range(work.repeats + 1):
        start, processor = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(work.run())
        seconds.append(time.perf_counter() - start)
        busy.append((time.process_time() - processor) / seconds[-1])
    first, *warm = seconds
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {
        "median": work.scale * statistics.median(warm),
        "spread": [work.scale * min(warm), work.scale * max(warm)],
        "compile": max(first - statistics.median(warm), 0),
        "gigabytes": peak / 1e9,
        "threads": statistics.median(busy[1:]),
        "scale": work.scale,
        "figures": {name: float(value) for name, value in work.check(result).items()},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    case, side, earlier = sys.argv[1:]
    prepare = importlib.import_module(f"benchmarks.{case}").SIDES[side]
    print(json.dumps(measure(prepare(json.loads(earlier)))))
