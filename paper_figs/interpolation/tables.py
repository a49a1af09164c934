"""The tables."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from rmjax import annuities, proxies

from .._run import Run
from .._tables import Entry, Table, mean_of
from . import experiments
from .experiments import METHODS, PAPER, TUNED, Sets

SETS = {
    "Representatives": (300, 250, 200),
    "Training": (200, 150, 100),
    "Validation": (250, 200, 150),
}
EXAMPLES = {
    "rider": ["GMDB", "GMDB", "GMDB+GMWB", "GMDB+GMWB"],
    "gender": ["male", "female", "male", "female"],
    "age": [60, 35, 50, 45],
    "account_value": [100_000, 300_000, 200_000, 50_000],
    "guarantee_value": [120_000, 250_000, 200_000, 150_000],
    "withdrawal_rate": [0, 0, 0.06, 0.08],
    "maturity": [10, 25, 20, 15],
}


def examples(key: PRNGKeyArray, scenarios: int) -> dict[str, Any]:
    return annuities.monte_carlo(
        key, annuities.Portfolio(**EXAMPLES), scenarios=scenarios
    ).contracts


def contracts(run: Run) -> Table:
    def totals(_: PRNGKeyArray, **__: int) -> dict[str, Any]:
        return experiments.valuation(run, experiments.portfolio(run)).totals

    count = run.size(4_000_000, 2_000)
    each = run.cell("examples", examples, 1, scenarios=count)
    whole, entries = run.cell("totals", totals, 1, **experiments.sizes(run)), {}
    for name, column in {"value": "Value", "delta": "Dollar delta"}.items():
        for place, terms in enumerate(zip(*EXAMPLES.values(), strict=True)):
            row = "{}, {}, {}, {:,}, {:,}, {:.0%}, {}".format(*terms)
            entries[row, column] = Entry(*each[name][0, :, place])
        entries["The portfolio, in millions", column] = Entry(*whole[name][0] / 1e6)
    note = f"The contracts on {count:,} scenarios, and the portfolio on the experiments' own."
    return Table("Rider, gender, age, account, guarantee, rate, maturity", entries, (note,))


def table_4(run: Run) -> Table:
    entries = {}
    for method in METHODS:
        found = [
            experiments.accuracy(run, method, Sets(draws=(k, 0, 0))) for k in range(run.count(6))
        ]
        entries |= {(method, f"S{k + 1}"): Entry(round(x["error"], 2)) for k, x in enumerate(found)}
        entries[method, "Per policy"] = Entry(round(np.mean([x["per_policy"] for x in found]), 1))
    note = "Per policy: the root mean square error, as a share of the mean delta."
    return Table("Method", entries, (note,))


def table_5(run: Run) -> Table:
    entries = {
        (method, column): Entry(round(seconds[0], 2))
        for method in ("Monte Carlo", *METHODS)
        for column, seconds in experiments.seconds(run, method).items()
    }
    return Table("Method", entries, ("A second call, with the valuation of the chosen contracts.",))


def _redrawn(run: Run, row: str, place: int, size: int) -> dict[tuple[str, str], Entry]:
    entries = {}
    for method, prefix in ((PAPER, ""), (TUNED, "Ours: ")):
        found = []
        for draw in range(max(run.count(5), 2)):
            sizes, draws = list(Sets().sizes), [0, 0, 0]
            sizes[place], draws[place] = size, draw
            found.append(experiments.accuracy(run, method, Sets(tuple(sizes), tuple(draws))))
        errors, steps = ([x[field] for x in found] for field in ("error", "iterations"))
        entries[row, f"{prefix}Mean"] = Entry(round(np.mean(errors), 2))
        entries[row, f"{prefix}Deviation"] = Entry(round(np.std(errors, ddof=1), 2))
        entries[row, f"{prefix}Iterations"] = Entry(round(np.mean(steps)))
    return entries


_REDRAWN = (
    "Five draws, with the paper's settings and with ours. Iterations stand for running time.",
)


def table_6(run: Run) -> Table:
    entries = _redrawn(run, "Training", 1, 200) | _redrawn(run, "Validation", 2, 250)
    return Table("Redrawn", entries, _REDRAWN)


def table_7(run: Run) -> Table:
    entries: dict[tuple[str, str], Entry] = {}
    for place, (name, sizes) in enumerate(SETS.items()):
        for size in sizes:
            entries |= _redrawn(run, f"{name}, {size}", place, size)
    return Table("Redrawn, size", entries, _REDRAWN)


def from_data(run: Run) -> Table:
    """What `rmjax value` does. Each repetition has its own scenarios, so a smaller portfolio."""

    def interpolated(key: PRNGKeyArray, scenarios: int, **_: int) -> dict[str, Any]:
        book, found = experiments.portfolio(run)[:20_000], {}
        true = annuities.monte_carlo(key, book, scenarios=scenarios).contracts["delta"].value
        for method in ("network", "kriging", "idw", "rbf", "gaussian-process"):
            for sampling in ("latin-hypercube", "k-prototypes"):
                result = annuities.interpolate(
                    key, book, method, sampling=sampling, scenarios=scenarios, tolerance=np.inf
                )
                error = experiments.errors(result.contracts["delta"], np.asarray(true, float))
                found[f"{method}/{sampling}"] = abs(error["error"])
        return found

    found = run.cell("from-data", interpolated, run.count(4), **experiments.sizes(run))
    entries = {(name.split("/")[0], name.split("/")[1]): mean_of(x) for name, x in found.items()}
    return Table("Method", entries, ("Mean absolute error, on 20,000 of the contracts.",))


def warm_start(run: Run) -> Table:
    def restarted(_: PRNGKeyArray, draw: int, **__: int) -> dict[str, Any]:
        sets, found = Sets(draws=(draw, 0, 0)), {}
        for name, start in (("From zero", None), ("Warm", experiments.fitted(run, TUNED, sets))):
            proxy = experiments.fitted(run, TUNED, sets, 0.98, start=start)
            deltas = experiments.predicted(run, TUNED, proxy, 0.98)
            error = experiments.errors(deltas, experiments.truth(run, 0.98))["error"]
            found[name] = proxy.report.iterations, abs(error)
        return found

    cells = [
        run.cell(f"warm-{k}", restarted, 1, draw=k, **experiments.sizes(run))
        for k in range(run.count(6))
    ]
    entries = {
        (name, f"{column}, {label}"): Entry(
            round(summary([cell[name][0, place] for cell in cells]), 2)
        )
        for name in cells[0]
        for place, column in enumerate(("Iterations", "Absolute error (%)"))
        for label, summary in {"median": np.median, "most": np.max}.items()
    }
    return Table("Start", entries, ("Over the six sets of representatives.",))


def searches(run: Run) -> Table:
    def searched(key: PRNGKeyArray, **_: int) -> dict[str, Any]:
        sample = experiments.sample(run, PAPER, Sets())
        options = {"categorical": annuities.CATEGORICAL, "iterations": run.size(3_000, 500)}
        return {
            "Learning rate": proxies.search_learning_rate(key, sample, **options),
            "Batch size": proxies.search_batch_size(key, sample, **options),
        }

    found = run.cell("searches", searched, 1, **experiments.sizes(run))
    return Table("", {("Found", name): Entry(x[0]) for name, x in found.items()})
