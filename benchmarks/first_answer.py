"""What a new user waits for with `rmjax.estimate` at a budget of 10,000, beside release 76452d7.

Each model and version has a fresh process, an empty cache on disk and no XLA flags. The first
answer includes the imports. The other steps follow in that process: a new seed, a new strike in a
closure, a budget of 11,000, and the first call again. Share is today's time over the release's.
Last, another model of the same shapes gets its first answer in a new process, with that cache.
"""

import compileall
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import rmjax

RELEASE = "76452d7"
MODELS = "collar", "withdrawals"
ROOT = Path(__file__).resolve().parents[1]

Steps = dict[str, dict[str, float]]


def extract_release(folder: Path) -> Path:
    command = ["git", "archive", "--format=zip", RELEASE, "rmjax"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"This needs a clone that has {RELEASE}: {done.stderr.decode()}")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    return folder.resolve()


def time_steps(tree: Path, model: str) -> Steps:
    """The steps of one model with the package in `tree`."""
    compileall.compile_dir(tree / "rmjax", quiet=2)  # as pip does on installing
    plain = {
        name: value
        for name, value in os.environ.items()
        if name == "JAX_PLATFORMS" or not name.startswith(("JAX_", "XLA_"))
    }
    with tempfile.TemporaryDirectory() as cache:
        plain |= {"PYTHONPATH": str(tree), "JAX_COMPILATION_CACHE_DIR": cache}
        plain["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        return _new_process(tree, plain, model) | _new_process(tree, plain, model, "other")


def _new_process(tree: Path, environment: dict[str, str], *arguments: str) -> Steps:
    command = [sys.executable, "-P", str(ROOT / "benchmarks" / "_new_user.py"), *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    found = json.loads(done.stdout.splitlines()[-1])
    if Path(found["package"]).parents[1] != tree:
        raise RuntimeError(f"Python imported {found['package']}, and not the package in {tree}.")
    return found["steps"]


def compared(times: dict[str, dict[str, Steps]]) -> tuple[dict[str, Any], str]:
    """From the steps by model and version. `ratio` is the least speed-up of a first answer."""
    rows = [["Model", "Step", "Seconds", RELEASE, "Share", "Compilations", RELEASE]]
    models: dict[str, Any] = {}
    for model, versions in times.items():
        for step, new in versions["today"].items():
            old = versions[RELEASE][step]
            share = new["seconds"] / old["seconds"]
            models.setdefault(model, {})[step] = {"share": share, "today": new, "release": old}
            seconds = f"{new['seconds']:.2f}", f"{old['seconds']:.2f}", f"{share:.2f}"
            rows.append([model, step, *seconds, *(str(x["compilations"]) for x in (new, old))])
    ratio = 1 / max(steps["first answer"]["share"] for steps in models.values())
    return {"ratio": ratio, "models": models}, rmjax.format_table(rows, "markdown", left=(0, 1))


def run() -> tuple[dict[str, Any], str]:
    times: dict[str, dict[str, Steps]] = {model: {} for model in MODELS}
    with tempfile.TemporaryDirectory() as folder:
        trees = {"today": ROOT, RELEASE: extract_release(Path(folder))}
        for model in MODELS:
            for name, tree in trees.items():
                print(f"first_answer: {model}, {name}", file=sys.stderr, flush=True)
                times[model][name] = time_steps(tree, model)
    return compared(times)
