"""What a user of the command line waits for, from the start of the process to its end.

Each command runs with an empty cache on disk, and then again with what that run left there. Ratio
is the first time over the second. The tables have ten inputs and 2% of noise. In the last row two
processes share the cores, each with a cache of its own.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import rmjax

from .few_rows import swaptions
from .first_answer import ROOT, plain_environment

FIT = "fit {rows}.csv --target y --output proxy{{copy}}"
COMMANDS = {
    "price max-call": ("price max-call", 1),
    "exposure swap": ("exposure swap", 1),
    "fit, 100,000 rows": (FIT.format(rows=100_000), 1),
    "fit, 2,000 rows": (FIT.format(rows=2_000), 1),
    "fit, 2,000 rows, two at once": (FIT.format(rows=2_000), 2),
}


def write_table(folder: Path, rows: int) -> None:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, 10)).round(6)
    y = swaptions(x) + 0.02 * swaptions(x).std() * generator.normal(size=rows)
    columns = {f"x{k + 1}": column for k, column in enumerate(x.T)}
    rmjax.tables.write(folder / f"{rows}.csv", columns | {"y": y.round(6)})


def seconds(line: str, copies: int, folder: Path, caches: Path, tree: Path = ROOT) -> float:
    """The time until all the copies of a command have ended."""
    environment, start = plain_environment(tree), time.perf_counter()
    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-m", "rmjax", *line.format(copy=copy).split()],
                    cwd=folder,
                    env=environment | {"XDG_CACHE_HOME": str(caches / str(copy))},
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.PIPE,
                    text=True,
                )
            )
            for copy in range(copies)
        ]
        for process in processes:
            _, log = process.communicate()
            if process.returncode:
                raise RuntimeError(log)
    return time.perf_counter() - start


def run() -> tuple[dict[str, Any], str]:
    rows, found = [["Command", "Empty cache", "Full cache", "Ratio"]], {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for count in (2_000, 100_000):
            write_table(folder, count)
        for place, (name, command) in enumerate(COMMANDS.items()):
            print(f"commands: {name}", file=sys.stderr, flush=True)
            first, again = (seconds(*command, folder, folder / str(place)) for _ in range(2))
            found[name] = {"first": first, "again": again}
            rows.append([name, f"{first:.1f}", f"{again:.1f}", f"{first / again:.2f}"])
    return {"ratio": None, "seconds": found}, rmjax.format_table(rows, "markdown", left=(0,))
