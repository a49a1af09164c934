"""Why the single stage is too low: the LSTM's handicaps, taken away one after another."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax
from rmjax import proxies

from .._run import Run
from .._tables import Entry, Table, grid
from . import experiments

_PAPER = {"dropout": 0.1, "exact": False, "regimes": False, "epochs": 5}
_CHANGES: dict[str, dict[str, Any]] = {
    "The paper's LSTM": {},
    "and no dropout": {"dropout": 0.0},
    "and true losses as labels": {"exact": True},
    "and the regimes as inputs": {"regimes": True},
    "and 15 epochs": {"epochs": 15},
}


def _figures(values: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    slope, level = np.polyfit(values, truth, 1)
    cvar, rescaled = (experiments.shortfall(x) for x in (values, level + slope * values))
    return {
        "CVaR error (%)": 100 * (cvar / experiments.shortfall(truth) - 1),
        "The same, rescaled (%)": 100 * (rescaled / experiments.shortfall(truth) - 1),
        "Slope": slope,
        "True error": np.mean((values - truth) ** 2) / truth.var(),
    }


def table(run: Run) -> Table:
    def fitted(
        _: PRNGKeyArray, dropout: float, exact: bool, regimes: bool, epochs: int, **__: int
    ) -> dict[str, float]:
        x, truth = experiments.features(run, regimes), experiments.true_losses(run)
        y, seen = truth if exact else experiments.labels(run, 100), len(truth) * 19 // 20
        fit = proxies.lstm(validation=1 / 19, dropout=dropout, epochs=run.size(epochs, 1))
        proxy = fit(run.key("causes"), rmjax.Sample(x[:seen], y[:seen]))
        return _figures(np.asarray(rmjax.batch_map(proxy, x), float), truth)

    def entry(row: str, column: str) -> Entry:
        step, settings = list(_CHANGES).index(row), _PAPER | experiments.sizes(run)
        for change in list(_CHANGES.values())[: step + 1]:
            settings |= change
        return Entry(float(f"{run.cell(f'causes-{step}', fitted, 1, **settings)[column][0]:.3g}"))

    columns = "CVaR error (%)", "The same, rescaled (%)", "Slope", "True error"
    entries = grid(list(_CHANGES), columns, entry)
    note = (
        "Each row keeps the changes above it, and all start from one key. Slope is that of the true"
        " losses on the predictions, and rescaling is by that line."
    )
    return Table("Network", entries, (note,))
