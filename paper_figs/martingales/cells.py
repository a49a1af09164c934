"""Which experiments fill the tables, with what settings, and how often."""

from typing import Any

import numpy as np

from .._run import Run
from . import experiments

SAMPLES = (1_000, 5_000, 10_000, 50_000)
INNER = (1, 10, 25, 50, 100, 250, 400, 500)
Cell = dict[str, np.ndarray]
Method = tuple[str, str, dict[str, Any]]  # now or later, the fit, and its options


def sample_sizes(run: Run) -> tuple[int, ...]:
    return run.size(SAMPLES, (1_000,))


def methods(problem: str) -> dict[str, Method]:
    """The regression columns of the main tables."""
    columns: dict[str, Method] = {
        "Polynomial now": ("now", "polynomial", {"degree": 3}),
        "Polynomial later": ("later", "polynomial", {"degree": 3}),
        "LDR later": ldr(3 if problem.startswith("call") else 10),
        "Network now": ("now", "mlp", {"hidden": [100], "activation": "relu", "epochs": 40}),
        "Network later": network(100),
    }
    if problem.endswith("40"):
        del columns["Polynomial later"]
    return columns


def ldr(rank: int, start: str = "folding") -> Method:
    effort = {"iterations": 200, "tolerance": 1e-3}
    if rank > 3:
        effort = {"iterations": 100 if rank <= 10 else 40, "tolerance": 1e-2}
    return "later", "ldr", {"rank": rank, "degree": 3, "start": start} | effort


def network(width: int) -> Method:
    return "later", "relu", {"width": width, "iterations": 200}


def reference(run: Run, problem: str, inner: int = 1_024) -> dict[str, float]:
    sizes = run.size(
        {"inner": inner, "repetitions": 16}, {"outer": 256, "inner": inner // 32, "repetitions": 2}
    )
    cell = run.cell(
        f"{problem}-reference-{inner}", experiments.reference, 1, problem=problem, **sizes
    )
    return {name: float(values[0]) for name, values in cell.items()}


def regression(run: Run, problem: str, samples: int, method: Method, count: int = 20) -> Cell:
    scenarios = 1_024 if problem.startswith("call") else 256
    sizes = {"scenarios": scenarios, "inner": run.size(2**15, 2**6)}
    truth = run.cell(f"{problem}-values", experiments.true_values, 1, problem=problem, **sizes)
    return run.cell(
        _name(problem, samples, method),
        experiments.regression,
        run.count(count if samples <= 10_000 else min(count, 5)),
        **_settings(run, problem, samples, method),
        truth=truth["values"][0],
    )


def runtime(run: Run, problem: str, samples: int, method: Method) -> Cell:
    settings = _settings(run, problem, samples, method) | {"outer": run.size(1_000_000, 2**15)}
    name = _name(problem, samples, method) + "-runtime"
    return run.cell(name, experiments.runtime, 1, **settings)


def nested(run: Run, problem: str, samples: int, inner: int, stream: str = "") -> Cell:
    name = f"{problem}-{samples}-nested-{inner}{stream}"
    settings = {"problem": problem, "samples": samples, "inner": inner}
    return run.cell(name, experiments.nested, run.count(20), **settings)


def best_nested(run: Run, problem: str, samples: int) -> Cell:
    """At the split with the least error in ES, found on repetitions that are not reported."""
    truth = reference(run, problem)["capital"]

    def error(inner: int) -> float:
        return np.abs(nested(run, problem, samples, inner, "-pilot")["capital"] - truth).mean()

    splits = [inner for inner in INNER[1:] if samples // inner >= 100]
    return nested(run, problem, samples, min(splits, key=error))


def _settings(run: Run, problem: str, samples: int, method: Method) -> dict[str, Any]:
    when, fit, options = method
    if run.quick:
        toy = {"iterations": 5, "epochs": 2, "degree": 2}
        options = {name: toy.get(name, value) for name, value in options.items()}
    return {"problem": problem, "samples": samples, "when": when, "fit": fit, "options": options}


def _name(problem: str, samples: int, method: Method) -> str:
    when, fit, options = method
    details = [
        str(options[name]) for name in ("rank", "start", "width", "ridge") if name in options
    ]
    return "-".join([problem, str(samples), when, fit, *details])
