"""What a new user waits for with `rmjax.estimate`.

Each first answer has a fresh process, an empty cache on disk and no XLA flags, and includes the
imports. A new strike in a closure and new seeds follow in the default's process. Another model of
the same shapes gets its first answer in a new process, with the default's cache. Ratio is a step's
time over that of the warm call. `python -m benchmarks.first_answer FOLDER` sets the times beside
those of another checkout.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import rmjax

MODELS = "collar", "withdrawals"
ROOT = Path(__file__).resolve().parents[1]

Steps = dict[str, dict[str, float]]


def plain_environment(tree: Path = ROOT) -> dict[str, str]:
    """That of a user who has just installed the package in `tree`."""
    compileall.compile_dir(tree / "rmjax", quiet=2)  # as pip does on installing
    return {
        name: value
        for name, value in os.environ.items()
        if name == "JAX_PLATFORMS" or not name.startswith(("JAX_", "XLA_"))
    } | {"PYTHONPATH": str(tree)}


def time_steps(tree: Path, model: str) -> Steps:
    """The steps of one model with the package in `tree`."""
    with tempfile.TemporaryDirectory() as cache:
        plain = plain_environment(tree) | {"JAX_COMPILATION_CACHE_DIR": cache}
        plain["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        steps = _new_process(tree, plain, model) | _new_process(tree, plain, model, "other")
    for kind in "budget=10_000", "seconds=2", "jit":
        steps |= _new_process(tree, plain_environment(tree), model, kind)
    return steps


def _new_process(tree: Path, environment: dict[str, str], *arguments: str) -> Steps:
    command = [sys.executable, "-P", str(ROOT / "benchmarks" / "_new_user.py"), *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    found = json.loads(done.stdout.splitlines()[-1])
    if Path(found["package"]).parents[1] != tree:
        raise RuntimeError(f"Python imported {found['package']}, and not the package in {tree}.")
    return found["steps"]


def table(models: dict[str, Steps]) -> str:
    rows = [["Model", "Step", "Seconds", "Ratio", "Compilations"]]
    for model, steps in models.items():
        for name, step in steps.items():
            seconds = step["seconds"], step["seconds"] / steps["warm call"]["seconds"]
            rows.append([model, name, *(f"{x:.2f}" for x in seconds), str(step["compilations"])])
    return rmjax.format_table(rows, "markdown", left=(0, 1))


def run() -> tuple[dict[str, Any], str]:
    models = {}
    for model in MODELS:
        print(f"first_answer: {model}", file=sys.stderr, flush=True)
        models[model] = time_steps(ROOT, model)
    return {"ratio": None, "models": models}, table(models)


def beside(tree: Path) -> str:
    rows = [["Model", "Step", "Seconds", "Compilations", "Other's seconds", "Ratio"]]
    for model in MODELS:
        ours, theirs = time_steps(ROOT, model), time_steps(tree, model)
        for name, step in ours.items():
            own, other = step["seconds"], theirs[name]["seconds"]
            count = str(step["compilations"])
            rows.append([model, name, f"{own:.2f}", count, f"{other:.2f}", f"{own / other:.2f}"])
    return rmjax.format_table(rows, "markdown", left=(0, 1))


if __name__ == "__main__":
    print(beside(Path(sys.argv[1]).resolve()))
