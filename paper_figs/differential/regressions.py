"""Differential regression (Appendix 3) and differential PCA (Appendix 2)."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.figure import Figure

import rmjax
from rmjax.proxies import differential, differential_pca, pca, polynomial

from .._run import Run
from .._tables import Entry, Table, grid, mean_of
from .networks import get_problem, states, values_and_deltas

QUINTIC = polynomial(degree=5)
REGRESSIONS = {
    "Eigenvalue": polynomial(degree=5, cutoff=1e-8),
    "Ridge": polynomial(degree=5, ridge="validation"),
    "Differential": differential(QUINTIC),
}
REDUCTIONS = {
    "PCA": pca(differential(QUINTIC), components=1),
    "Differential PCA": differential_pca(differential(QUINTIC)),
}


def errors(key: PRNGKeyArray, problem: str, fit: str, samples: int) -> dict[str, Any]:
    sample_key, fit_key = jax.random.split(key)
    basket, x = get_problem(problem), states(problem, 1_024)
    sample = rmjax.simulate(sample_key, rmjax.antithetic(basket), samples, derivatives=True)
    proxy = (REGRESSIONS | REDUCTIONS)[fit](fit_key, sample)
    predicted, truth = values_and_deltas(proxy, x), values_and_deltas(basket.exact, x)
    found = {
        "Value": np.mean((predicted - truth)[:, 0] ** 2) ** 0.5,
        "100 x delta": 100 * np.mean((predicted - truth)[:, 1:] ** 2) ** 0.5,
    }
    if fit in REDUCTIONS:
        directions, weights = (
            np.asarray(proxy.directions, float),
            truth[:, 1:].sum(axis=0, dtype=float),
        )
        cosine = (
            abs(weights @ directions[:, 0])
            / np.linalg.norm(weights)
            / np.linalg.norm(directions[:, 0])
        )
        found |= {"Factors": directions.shape[1], "Cosine with the weights": round(cosine, 6)}
    return found


def _table(run: Run, problem: str, fits: dict[str, Any], sizes: tuple[int, ...]) -> Table:
    def entry(row: tuple[str, int], column: str) -> Entry:
        settings = {"problem": problem, "fit": row[0], "samples": row[1]}
        name = "{problem}-{fit}-{samples}".format(**settings).lower().replace(" ", "-")
        return mean_of(run.cell(name, errors, run.count(5), **settings)[column])

    rows = {f"{fit} {samples}": (fit, samples) for samples in sizes for fit in fits}
    columns = ["Value", "100 x delta"] + ["Factors", "Cosine with the weights"] * (
        fits is REDUCTIONS
    )
    return Table("Fit and samples", grid(rows, columns, entry))


def regression(run: Run) -> Table:
    return _table(
        run, run.size("basket-7", "basket-2"), REGRESSIONS, run.size((1_024, 8_192), (256,))
    )


def reduction(run: Run) -> Table:
    return _table(run, "basket-30", REDUCTIONS, (1_024,))


def netting_factors(run: Run) -> Figure:
    """Of the standardised state, since rates and exchange rates have unlike units."""
    key = jax.random.key(run.seed)
    raw = rmjax.simulate(key, get_problem("netting-set"), run.size(8_192, 256), derivatives=True)
    spread = raw.x.std(axis=0, keepdims=True)
    factors = rmjax.risk_factors(rmjax.Sample(raw.x / spread, raw.y, raw.dydx * spread))
    figure = rmjax.plots.risk_factors(factors, shown=2)
    figure.axes[1].set_xlabel("Input (0 to 39: rate factors; 40 to 48: exchange rates)")
    return figure
