"""The errors, the coverage and the times of `rmjax.estimate`, beside those of release 0.3.0.

`python -m benchmarks.engine` tries a few models, and `--help` has the options. `engine.json` has
the release's RMSE and coverage: of 20 runs at 10,000, and of 6 in two seconds on two CPU cores.
"""

import argparse
import dataclasses
import functools
import json
import statistics
import sys
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax
from paper_figs._pages import refresh
from paper_figs._run import Run
from paper_figs.hard.tables import FIGURES
from paper_figs.hard.tables import MODELS as HARD
from paper_figs.products import tables as products

ROOT = Path(__file__).parents[1]
RELEASE = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
MODELS = [*products.MODELS, *HARD]
FEW = ["dual-digital", "fat-tailed-puts", "hedged-stocks", "skewed", "asian"]
SIZES: dict[str, dict[str, int]] = {"Default": {}, "10,000": {"budget": 10_000}}
SIZES |= {"2 s": {"seconds": 2}}
_PLAIN_PATHS = {"turned": False, "stretch": 1.0}
# By size and by the part that is left out, the fields of the plan that change.
ABLATIONS: dict[tuple[str, str], dict[str, Any]] = {
    ("10,000", "derivatives"): {"derivatives": False},
    ("10,000", "derivatives and the martingale"): {"derivatives": False, "martingale": False},
    ("10,000", "the network on the drivers"): {"views": ("state",)},
    ("10,000", "turned and stretched paths"): _PLAIN_PATHS,
    ("Default", "aimed pools"): {"aimed": False},
    ("Default", "turned and stretched paths"): _PLAIN_PATHS,
    ("Default", "knots"): {"knots": 0},
}
_DOUBTS = "rough", "missed", "unconfirmed"

Scores = dict[str, float]


def scores(model: str, size: str, runs: int, folder: Path | None, without: str = "") -> Scores:
    """Errors are in % of the capital, and shares in % of the runs."""
    problem, settings = products.problem(model), dict[str, Any](SIZES[size])
    if without:
        plan = rmjax.engine.plan_for(problem, settings.get("budget"))
        settings = {"plan": dataclasses.replace(plan, **ABLATIONS[size, without])}
    name, run = f"{model} {size} {without}".strip(), Run("products", ROOT / "docs/results/products")
    truth = products.truth(dataclasses.replace(run, item="references"), model)
    attempt, file = (
        functools.partial(_attempt, problem, settings),
        folder and folder / f"{name}.json",
    )
    rows = rmjax.repeated_runs(run.key(f"{model} {size}"), attempt, runs, file=file)
    hits = {
        figure: np.abs(rows[figure] - value) <= 2 * np.hypot(rows[f"{figure}_error"], error)
        for figure, (value, error) in truth.items()
    }
    (low, high), (shortfall, error) = rows["interval"].T, truth["expected_shortfall"]
    hits["interval"] = (low - 2 * error <= shortfall) & (shortfall <= high + 2 * error)
    hits["silent"] = ~hits["capital"] & (rows["warned"] == 0)
    warm = float(np.median(rows["seconds"][1:]))
    found = {name: 100 * x.mean() for name, x in hits.items()} | {
        "rmse": 100 * np.mean((rows["capital"] / truth["capital"][0] - 1) ** 2) ** 0.5,
        "seconds": warm,
        "compile": rows["seconds"][0] - warm,
    }
    print(f"{name}: {found['rmse']:.2g}% in {warm:.2g} s", file=sys.stderr, flush=True)
    return found


def _attempt(problem: rmjax.Problem, settings: dict[str, Any], key: PRNGKeyArray) -> dict[str, Any]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        risk = rmjax.estimate(key, problem, **settings)
    row = {name: float(getattr(risk, name)) for name in FIGURES}
    row |= {f"{name}_error": risk.standard_errors[name] for name in FIGURES}
    warned = any(risk.verdicts[name] for name in _DOUBTS)
    return row | {
        "interval": risk.interval,
        "warned": warned,
        "seconds": time.perf_counter() - start,
    }


def accuracy(models: list[str], runs: int, folder: Path | None = None) -> dict[str, str]:
    """Two tables: a row for each model, and a column for each size."""
    found = {(m, size): scores(m, size, runs, folder) for m in models for size in SIZES}
    # The release's default was 10,000.
    before = {(m, s): RELEASE[m].get(s, RELEASE[m]["10,000"]) for m, s in found if m in RELEASE}
    rows = [["Model", *SIZES, "Seconds by default"]]
    for model in models:
        cells = [
            _figure(found[key]["rmse"]) + (f" ({_figure(before[key][0])})" if key in before else "")
            for key in ((model, size) for size in SIZES)
        ]
        rows.append([model, *cells, _figure(found[model, "Default"]["seconds"])])

    def column(size: str) -> dict[str, str]:
        own = {name: [found[m, size][name] for m in models] for name in found[models[0], size]}
        pairs = [(found[key]["rmse"], *x) for key, x in before.items() if key[1] == size]
        ratios, covered = [a / b for a, b, _ in pairs], [x for *_, x in pairs]
        shares = {
            "Capital within two standard errors": own["capital"],
            "The same in 0.3.0": covered,
            "Further off, and no warning": own["silent"],
            "VaR within two standard errors": own["value_at_risk"],
            "Mean within two standard errors": own["mean"],
            "ES in its interval": own["interval"],
        }
        return {
            "RMSE, geometric mean": f"{_figure(statistics.geometric_mean(own['rmse']))}%",
            "RMSE, worst": f"{_figure(max(own['rmse']))}%",
            "RMSE over that of 0.3.0": _figure(statistics.geometric_mean(ratios)) if pairs else "",
            **{name: f"{np.mean(x):.0f}%" if x else "" for name, x in shares.items()},
            "Warm seconds, median": _figure(np.median(own["seconds"])),
            "Warm seconds, most": _figure(max(own["seconds"])),
            "Seconds to compile, median": _figure(np.median(own["compile"])),
        }

    columns = [column(size) for size in SIZES]
    summary = [["", *SIZES], *([name, *(each[name] for each in columns)] for name in columns[0])]
    return {"summary": _table(summary), "models": _table(rows)}


def ablation(models: list[str], runs: int, folder: Path | None = None) -> dict[str, str]:
    """The RMSE without each part, over that of the whole method on the same keys."""
    rows = [["Budget", "Without", *models]]
    whole = functools.cache(lambda model, size: scores(model, size, runs, folder)["rmse"])
    for size, part in ABLATIONS:
        ratios = (scores(m, size, runs, folder, part)["rmse"] / whole(m, size) for m in models)
        rows.append([size, part, *map(_figure, ratios)])
    return {"ablation": _table(rows, left=(0, 1))}


def _figure(value: Any) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _table(rows: list[list[str]], left: Iterable[int] = (0,)) -> str:
    return rmjax.format_table(rows, "markdown", left=tuple(left))


def run() -> tuple[dict[str, Any], str]:
    return {"ratio": None}, "\n".join(accuracy(FEW, 3).values())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.engine", description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"all, or {', '.join(MODELS)}")
    parser.add_argument("--runs", type=int, default=3, help="of each model at each size")
    parser.add_argument("--ablation", action="store_true", help="leave out each part in turn")
    parser.add_argument("--folder", type=Path, help="keep the runs here, and resume from them")
    parser.add_argument("--page", type=Path, help="a Markdown file whose tables to rewrite")
    options = parser.parse_args()
    models = MODELS if options.models == ["all"] else options.models or FEW
    if unknown := set(models) - set(MODELS):
        parser.error(f"unknown model {unknown.pop()!r}")
    if options.runs < 2:
        parser.error("--runs must be at least 2, since the first one compiles")
    print(f"JAX {jax.__version__} on {jax.default_backend()}", file=sys.stderr)
    make = ablation if options.ablation else accuracy
    for name, text in make(models, options.runs, options.folder).items():
        print(text)
        if options.page and not refresh(options.page, name, text):
            print(f"{options.page} has no place marked <!-- {name} -->.", file=sys.stderr)


if __name__ == "__main__":
    main()
