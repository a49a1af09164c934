"""What a user waits for: every command and every estimator, on a small and a large input.

First is the time from the start of a new process with an empty cache. Again is that of a second
process with the first one's cache for a command, and that of a second call with another key for a
function. Programs counts what the small input compiled. `python -m benchmarks.waits` can choose
rows, and put in brackets each time's ratio to that of another checkout.
"""

import argparse
import compileall
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rmjax

from . import _calls
from .few_rows import swaptions

ROOT = Path(__file__).resolve().parents[1]
# The sizes are rows, evaluations or paths. A command without a size runs as it is.
COMMANDS = {
    "run put --budget {size}": (10**4, 10**6),
    "report put --output report.html --budget {size}": (10**5, 10**6),
    "book model.py:problem --budget {size}": (10**4, 10**6),
    "compare put --method estimate,nested --repetitions 4 --budget {size}": (10**4, 10**5),
    "risk {table} --column y": (2_000, 10**6),
    "fit {table} --target y --output fitted": (2_000, 10**5),
    "predict {proxy} {table} --output predicted.csv": (2_000, 10**6),
    "value {policies}": (100, 10**5),
    "price max-call": (None, 2**18),
    "exposure swap": (None, 2**18),
    "capital insurance-liability": (2**14, None),
}
MODEL = "from runpy import run_path\nown = run_path({!r})\n"
MODEL += "problem, positions = own['collar'](), own['legs']\n"

Times = dict[str, float]


@functools.cache
def _environment(tree: Path) -> dict[str, str]:
    """That of a user who has just installed the package in `tree`."""
    compileall.compile_dir(tree / "rmjax", quiet=2)  # as pip does on installing
    return {
        name: value
        for name, value in os.environ.items()
        if name == "JAX_PLATFORMS" or not name.startswith(("JAX_", "XLA_"))
    } | {"PYTHONPATH": str(tree)}


@functools.cache
def _input(kind: str, rows: int, folder: Path) -> str:
    """A table of ten inputs with 2% of noise, a cubic of them, or annuities."""
    path, random = folder / f"{kind}{rows}.csv", np.random.default_rng(0)
    if kind == "policies":
        withdraws, account = random.random(rows) < 0.5, random.uniform(1e4, 5e5, rows).round()
        columns = {
            "rider": np.where(withdraws, "GMDB+GMWB", "GMDB"),
            "gender": random.choice(["female", "male"], rows),
            "age": random.integers(20, 61, rows),
            "account_value": account,
            "guarantee_value": (account * random.uniform(0.7, 1.3, rows)).round(),
            "withdrawal_rate": 0.05 * withdraws,
            "maturity": random.integers(10, 26, rows),
        }
    else:
        x = random.normal(size=(rows, 10)).round(6)
        y = swaptions(x) + 0.02 * swaptions(x).std() * random.normal(size=rows)
        columns = {f"x{k + 1}": column for k, column in enumerate(x.T)} | {"y": y.round(6)}
    if kind == "proxy":
        few = {name: column[:20_000] for name, column in columns.items()}
        found = rmjax.tables.fit(jax.random.key(0), few, "y", method="polynomial")
        rmjax.save(path := path.with_suffix(".rmjax"), found.proxy)
    else:
        rmjax.tables.write(path, columns)
    return path.name


def _python(arguments: list[str], tree: Path, folder: Path, cache: str) -> tuple[float, str]:
    environment, start = _environment(tree) | {"XDG_CACHE_HOME": cache}, time.perf_counter()
    command = [sys.executable, "-P", *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start, done.stdout


def times(job: str, size: int | None, tree: Path, folder: Path) -> Times:
    """Of one command or call, with the package in `tree`."""
    with tempfile.TemporaryDirectory() as cache:
        if job in _calls.CALLS:
            found = json.loads(_python([_calls.__file__, job, str(size)], tree, folder, cache)[1])
            if Path(package := found.pop("package")).parents[1] != tree:
                raise RuntimeError(f"Python imported {package}, and not the package in {tree}.")
            return found
        names = re.findall(r"{(\w+)}", job)
        line = job.format(**{x: size if x == "size" else _input(x, size, folder) for x in names})
        line += f" --paths {size}" if size and not names else ""
        run = functools.partial(_python, ["-m", "rmjax", *line.split()], tree, folder, cache)
        first, programs = run()[0], len(list(Path(cache).glob("rmjax/*-cache")))
        return {"first": first, "again": run()[0], "programs": programs}


def cells(own: Times, other: Times | None) -> list[str]:
    return [
        f"{own[name]:.2f}" + (f" ({own[name] / other[name]:.2f})" if other else "")
        for name in ("first", "again")
    ]


def run(pattern: str = "", beside: Path | None = None) -> tuple[dict[str, Any], str]:
    rows = [["Job", "Programs", "Small", "First", "Again", "Large", "First", "Again"]]
    jobs, found = COMMANDS | {name: sizes for name, (_, sizes) in _calls.CALLS.items()}, {}
    with tempfile.TemporaryDirectory() as temporary:
        (folder := Path(temporary)).joinpath("model.py").write_text(MODEL.format(_calls.__file__))
        for job, sizes in jobs.items():
            name = "rmjax " + re.split(" --| {| model", job)[0] if job in COMMANDS else job
            row, programs = [], ""
            for size in sizes:
                shown = "default" if size is None else f"{size:,}"
                if not re.search(pattern, title := f"{name}: {shown}"):
                    row += [""] * 3
                    continue
                own, other = times(job, size, ROOT, folder), None
                try:
                    other = beside and times(job, size, beside, folder)
                except RuntimeError as error:  # such as a function that it does not have
                    print(f"{beside}: {str(error).splitlines()[-1]}", file=sys.stderr)
                found[title], programs = own | {"other": other}, programs or str(own["programs"])
                row += [shown, *cells(own, other)]
                print(f"waits: {title}: {', '.join(row[-2:])}", file=sys.stderr, flush=True)
            rows += [[name, programs, *row]] if programs else []
    return {"ratio": None, "seconds": found}, rmjax.format_table(rows, "markdown", left=(0,))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.waits", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help='of rows, such as "fit: 2,000"')
    parser.add_argument("--beside", type=lambda x: Path(x).resolve(), help="another checkout")
    print(run(**vars(parser.parse_args()))[1])
