"""The error of `estimate(..., start=)` after a week's move, beside that of fresh runs.

lifelib's model needs `pip install ".[lifelib]"`.
"""

import functools
import runpy
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import rmjax

FULL, QUARTER = 10_000, 2_500
WEEKS = {"outer": 0.0, "inner": 0.0}  # how far the market that each function reads has moved
Model = tuple[Callable[..., Any], Callable[..., Any], int, int, Callable[..., Any]]


def put(spot: Any, strike: Any, deviation: Any) -> Any:
    score = np.log(strike / spot) / deviation + deviation / 2
    return strike * ndtr(score) - spot * ndtr(score - deviation)


def lifelib() -> Model:
    """The example's guarantee. Accounts fall by 1%, rates by 0.1%, and volatility gains a 20th."""
    parts = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "lifelib_savings.py"))

    def in_market(name: str, weeks: str, *arguments: Any) -> Any:
        moved = {"RATE": 0.02 - 0.001 * WEEKS[weeks], "VOLATILITY": 0.03 + 0.0015 * WEEKS[weeks]}
        parts[name].__globals__.update(moved, PREMIUM=450_000 * (1 - 0.01 * WEEKS[weeks]))
        # lifelib itself discounts its nine years at the old rate.
        return parts[name](*arguments) * np.exp(9 * 0.001 * WEEKS[weeks] * (name == "inner"))

    sides = {"outer": "outer", "inner": "inner", "exact": "inner"}
    outer, inner, exact = (functools.partial(in_market, *pair) for pair in sides.items())
    return outer, inner, 1, parts["MONTHS_LEFT"], exact


def cohorts() -> Model:
    """Guarantees of 15 maturities, under equity, rates and lapses. Volatility and fees move."""
    years, strikes = np.arange(1.0, 16), np.linspace(90, 125, 15)

    def outer(z: Any) -> Any:
        rate = 0.025 - 0.001 * WEEKS["outer"] + 0.007 * (0.3 * z[:, 0] + 0.95 * z[:, 1])
        fund = 100 * np.exp(0.17 * z[:, 0] - 0.03 * WEEKS["outer"])
        return np.column_stack([fund, rate, 0.04 * np.exp(0.25 * z[:, 2])])

    def terms(x: Any) -> tuple[Any, ...]:
        funds = x[:, :1] * np.exp(-(0.01 + 0.0005 * WEEKS["inner"]) * years)
        volatility = 0.16 + 0.01 * WEEKS["inner"]
        return funds, strikes * np.exp(-x[:, 1:2] * years), volatility, np.exp(-x[:, 2:] * years)

    def inner(x: Any, z: Any) -> Any:
        funds, owed, volatility, staying = terms(x)
        funds = funds * np.exp(np.cumsum(volatility * z - volatility**2 / 2, axis=1))
        return np.sum(staying * np.maximum(owed - funds, 0), axis=1)

    def exact(x: Any) -> Any:
        funds, owed, volatility, staying = terms(x)
        return np.sum(staying * put(funds, owed, volatility * years**0.5), axis=1)

    return outer, inner, 3, len(years), exact


def exchanges() -> Model:
    """Options to exchange each of four stocks for an index. Volatilities and correlations move."""

    def outer(z: Any) -> Any:
        moves = WEEKS["outer"] * np.array([-0.02, -0.05, 0.01, -0.03, 0.02])
        return 100 * np.exp(0.15 * z[:, :1] + 0.1 * z * (np.arange(5) > 0) + moves)

    def loadings() -> Any:
        matrix = np.diag([0.18, 0.2, 0.15, 0.25, 0.3]) * (1 - 0.03 * WEEKS["inner"])
        matrix[:, 0] = np.array([0.18, 0.1, 0.2, 0.15, 0.25]) * (1 + 0.06 * WEEKS["inner"])
        return matrix

    def inner(x: Any, z: Any) -> Any:
        final = x * np.exp(z @ loadings().T - np.sum(loadings() ** 2, axis=1) / 2)
        return np.sum(np.maximum(final[:, :1] - final[:, 1:], 0), axis=1)

    def exact(x: Any) -> Any:
        deviations = np.linalg.norm(loadings()[1:] - loadings()[:1], axis=1)
        return np.sum(put(x[:, 1:], x[:, :1], deviations), axis=1)

    return outer, inner, 5, 5, exact


def defaults() -> Model:
    """Eight loans that default or do not, so that the loss jumps. Their volatility moves."""
    cushions = np.linspace(0.3, 0.6, 8)

    def outer(z: Any) -> Any:
        return 0.12 * z - 0.02 * WEEKS["outer"]

    def distances(x: Any) -> Any:
        return (cushions + np.tile(x, 4)) / (0.25 + 0.01 * WEEKS["inner"])

    def inner(x: Any, z: Any) -> Any:
        return np.sum(z > distances(x), axis=1)

    return outer, inner, 2, 8, lambda x: np.sum(ndtr(-distances(x)), axis=1)


def coupons() -> Model:
    """Six coupons, each paid if an index is below a level. Its drift and volatility move."""
    years = np.arange(1.0, 7) / 2

    def outer(z: Any) -> Any:
        index = np.exp(0.15 * z[:, 0] - 0.02 * WEEKS["outer"])
        return np.column_stack([index, 0.03 + 0.001 * WEEKS["outer"] + 0.01 * z[:, 1]])

    def terms(x: Any) -> tuple[Any, Any]:
        volatility = 0.2 + 0.01 * WEEKS["inner"]
        drift = x[:, 1:] - 0.02 - 0.001 * WEEKS["inner"] - volatility**2 / 2
        return (np.log(0.8 / x[:, :1]) - drift * years) / volatility, np.exp(-x[:, 1:] * years)

    def inner(x: Any, z: Any) -> Any:
        edges, discounts = terms(x)
        return np.sum(discounts * (np.cumsum(z, axis=1) / 2**0.5 < edges), axis=1)

    def exact(x: Any) -> Any:
        edges, discounts = terms(x)
        return np.sum(discounts * ndtr(edges / years**0.5), axis=1)

    return outer, inner, 2, len(years), exact


MODELS = {model.__name__: model for model in (lifelib, cohorts, exchanges, defaults, coupons)}


def rows(name: str) -> list[str]:
    """A row for each kind of run, with the errors of the capital in % of it."""
    model, lines, keys = MODELS.get(name, cohorts), [], 8 if name in ("lifelib", "starts") else 16
    outer, inner, drivers, paths, exact = model()
    problem = rmjax.Problem.from_numpy(outer, inner, drivers, paths)
    z, seeds = ndtri(qmc.Sobol(drivers, seed=0).random(2**21)), iter(range(10**6))

    def runs(label: str, budget: int, weeks: tuple[float, float], starts: Any = None) -> list[Any]:
        WEEKS["outer"], WEEKS["inner"] = weeks
        risks = [
            rmjax.estimate(jax.random.key(next(seeds)), problem, budget=budget, start=start)
            for start in starts or [None] * keys
        ]
        if label:
            values = np.sort(exact(outer(z)))
            capital = values[-len(values) // 100 :].mean() - values.mean()
            found = [(x.capital - capital, x.standard_errors["capital"]) for x in risks]
            misses, errors = 100 * np.array(found).T / capital
            used = sum(x.diagnostics.get("used_start", 0) for x in risks)
            cells = [f"{np.mean(x**2) ** 0.5:.3f}" for x in (misses, errors)]
            cells += [
                f"{np.sum(np.abs(misses) < 2 * errors)} of {keys}",
                str(used) if starts else "",
            ]
            lines.append(f"| {model.__name__} | {label} | {budget:,} | {' | '.join(cells)} |")
        return risks

    first = runs("", FULL, (0, 0))
    if name in MODELS:
        runs("Fresh", FULL, (1, 1))
        runs("Fresh", QUARTER, (1, 1))
        runs("Start, `outer` moved", QUARTER, (1, 0), first)
        runs("Start, both moved", QUARTER, (1, 1), first)
        return lines
    runs("Start, `inner` moved", QUARTER, (0, 1), first)
    runs("Start, 20 weeks' move at once", QUARTER, (20, 20), first)
    for size in QUARTER, 4 * FULL:
        runs(f"Start of {size:,}, both moved", QUARTER, (1, 1), runs("", size, (0, 0)))
    for week in range(1, 5):
        first = runs("The fourth roll in a row" * (week == 4), QUARTER, (week, week), first)
    return lines


def run() -> tuple[dict[str, Any], str]:
    lines = ["| Model | Run | Budget | RMSE | Standard error | Within two | Starts used |"]
    lines.append("|---|---|" + "---:|" * 5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmjax.FitWarning)
        for name in [*MODELS, "starts"][find_spec("lifelib") is None :]:
            lines += rows(name)
    return {"ratio": None}, "\n".join(lines) + "\n"
