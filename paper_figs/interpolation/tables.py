"""The tables."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from rmjax import annuities, proxies

from .._run import Run
from .._tables import Entry, Table, grid, mean_of
from .._work import side_by_side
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
    def entry(method: str, draw: int | None) -> Entry:
        def found(draw: int) -> dict[str, float]:
            return experiments.accuracy(run, method, Sets(draws=(draw, 0, 0)))

        if draw is not None:
            return Entry(round(found(draw)["error"], 2))
        return Entry(round(np.mean([x["per_policy"] for x in side_by_side(found, draws)]), 1))

    draws = range(run.count(6))
    columns = {f"S{k + 1}": k for k in draws} | {"Per policy": None}
    note = "Per policy: the root mean square error, as a share of the mean delta."
    return Table("Method", grid(list(METHODS), columns, entry), (note,), summaries=("Per policy",))


def table_5(run: Run) -> Table:
    def entry(method: str, column: str) -> Entry:
        return Entry(round(experiments.seconds(run, method)[column][0], 2))

    entries = grid(("Monte Carlo", *METHODS), ("Portfolio", "Per policy"), entry)
    note = "A second call, with the valuation of the chosen contracts."
    return Table("Method", entries, (note,), alone=True)


def _redrawn(run: Run, corner: str, rows: dict[str, tuple[int, int]]) -> Table:
    """Each row gives the place of the set that is redrawn, and its size."""

    def entry(row: tuple[int, int], column: tuple[str, str]) -> Entry:
        (place, size), (method, figure), found = row, column, []
        for draw in range(max(run.count(5), 2)):
            sizes, draws = list(Sets().sizes), [0, 0, 0]
            sizes[place], draws[place] = size, draw
            found.append(experiments.accuracy(run, method, Sets(tuple(sizes), tuple(draws))))
        errors, steps = ([x[field] for x in found] for field in ("error", "iterations"))
        if figure == "Iterations":
            return Entry(round(np.mean(steps)))
        return Entry(round(np.mean(errors) if figure == "Mean" else np.std(errors, ddof=1), 2))

    columns = {
        prefix + figure: (method, figure)
        for method, prefix in ((PAPER, ""), (TUNED, "Ours: "))
        for figure in ("Mean", "Deviation", "Iterations")
    }
    note = "Five draws, with the paper's settings and with ours. Iterations stand for running time."
    return Table(corner, grid(rows, columns, entry), (note,))


def table_6(run: Run) -> Table:
    return _redrawn(run, "Redrawn", {"Training": (1, 200), "Validation": (2, 250)})


def table_7(run: Run) -> Table:
    rows = {f"{name}, {n}": (k, n) for k, (name, sizes) in enumerate(SETS.items()) for n in sizes}
    return _redrawn(run, "Redrawn, size", rows)


def from_data(run: Run) -> Table:
    """What `rmjax value` does. Each repetition has its own scenarios, so a smaller portfolio."""
    methods = "network", "kriging", "idw", "rbf", "gaussian-process"
    samplings = "latin-hypercube", "k-prototypes"

    def interpolated(key: PRNGKeyArray, scenarios: int, **_: int) -> dict[str, Any]:
        book, found = experiments.portfolio(run)[:20_000], {}
        true = annuities.monte_carlo(key, book, scenarios=scenarios).contracts["delta"].value
        for method in methods:
            for sampling in samplings:
                result = annuities.interpolate(
                    key, book, method, sampling=sampling, scenarios=scenarios, tolerance=np.inf
                )
                error = experiments.errors(result.contracts["delta"], np.asarray(true, float))
                found[f"{method}/{sampling}"] = abs(error["error"])
        return found

    def entry(method: str, sampling: str) -> Entry:
        found = run.cell("from-data", interpolated, run.count(4), **experiments.sizes(run))
        return mean_of(found[f"{method}/{sampling}"])

    entries = grid(methods, samplings, entry)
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

    def cell(draw: int) -> dict[str, np.ndarray]:
        return run.cell(f"warm-{draw}", restarted, 1, draw=draw, **experiments.sizes(run))

    def entry(name: str, column: tuple[int, Any]) -> Entry:
        (place, summary), cells = column, side_by_side(cell, range(run.count(6)))
        return Entry(round(summary([x[name][0, place] for x in cells]), 2))

    columns = {
        f"{column}, {label}": (place, summary)
        for place, column in enumerate(("Iterations", "Absolute error (%)"))
        for label, summary in {"median": np.median, "most": np.max}.items()
    }
    entries = grid(("From zero", "Warm"), columns, entry)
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
