"""Further measures of a standard normal conditional value, against quadrature."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import integrate, optimize, stats

import rmjax

from .._run import Run
from .._tables import Entry, Table, grid

MEASURES = {
    "Mean of max(L, 0)": lambda x, p: p @ jnp.maximum(x, 0),
    "Expectile at 99%": rmjax.measures.expectile,
    "Spectral, aversion 25": rmjax.measures.spectral,
    "Entropic, aversion 1": rmjax.measures.entropic,
    "P(L > 2)": functools.partial(rmjax.measures.loss_probability, threshold=2.0),
}
PROBLEMS = {
    "Drivers": rmjax.Problem(
        lambda z: z[0], lambda s, z: s + jnp.exp(s / 3) * z[0] + (z[1] > 0) - 0.5, 1, 2
    ),
    "Keys": rmjax.Problem.from_keys(
        jax.random.normal, lambda s, key: s + jnp.exp(s / 3) * (jax.random.exponential(key) - 1)
    ),
}


def true_values() -> list[float]:
    def excess(e: float) -> float:
        return stats.norm.pdf(e) - e * stats.norm.sf(e)

    def weighted(x: float) -> float:
        return x * stats.norm.pdf(x) * 25 * np.exp(-25 * stats.norm.sf(x)) / -np.expm1(-25)

    expectile = optimize.brentq(lambda e: 0.99 * excess(e) - 0.01 * excess(-e), 0, 5)
    return [excess(0), expectile, integrate.quad(weighted, -9, 9)[0], 0.5, stats.norm.sf(2)]


def measured(key: PRNGKeyArray, problem: str, budget: int) -> dict[str, list[float]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmjax.FitWarning)
        risk = rmjax.estimate(key, PROBLEMS[problem], budget=budget, measures=MEASURES)
    parts = {"values": risk.measures, "errors": risk.standard_errors}
    return {part: [float(x[name]) for name in MEASURES] for part, x in parts.items()}


def table(run: Run) -> Table:
    true, within = np.array(true_values()), "In 2 s.e., %"

    def entry(row: str, column: tuple[str, int]) -> Entry:
        settings = {"problem": column[0], "budget": column[1]}
        name = "{problem}-measures-{budget}".format(**settings).lower()
        runs = run.cell(name, measured, run.count(20), current=True, **settings)
        misses = runs["values"] - true
        if row == within:
            return Entry(round(100 * np.mean(np.abs(misses) <= 2 * runs["errors"])))
        errors = 100 * np.sqrt(np.mean(misses**2, axis=0)) / true
        return Entry(float(f"{errors[list(MEASURES).index(row)]:.2g}"))

    columns = {
        f"{problem}, {budget:,}": (problem, budget)
        for problem in run.size(list(PROBLEMS), ["Drivers"])
        for budget in run.size([10_000, 10_000_000], [1_000])
    }
    entries = grid([*MEASURES, within], columns, entry)
    note = "Each column is a problem and a budget, and each figure an RMSE in % of the truth."
    return Table("Measure", entries, (note,), alone=True)
