"""Today's value of insurance-40 by a second program, in NumPy and float64.

It shares only the table of mortality with rmjax. Mortality is independent of the market, so the two
are averaged apart. The discounted fund is a martingale plus premiums, so its mean is known, and
only the guarantee's put is simulated.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Table, mean_of
from . import cells, experiments

_RATE, _REVERSION, _SIGMA, _CORRELATION = np.log(1.02), 0.5, 0.01, 0.2
_TERMS, _VOLATILITIES = np.array([[10.0], [20.0]]), np.array([[0.2], [0.05]])
_PURCHASES = 100 * np.array([[1 / 3], [1 / 3], [1 / 5], [2 / 15]])
_PLAIN = 4_000_000


def _duration(t: Any, reversion: float = _REVERSION) -> Any:
    return -np.expm1(-reversion * t) / reversion


def _variance(t: Any) -> Any:
    """Of the rate's integral over `t` years."""
    return (_SIGMA / _REVERSION) ** 2 * (t - 2 * _duration(t) + _duration(t, 2 * _REVERSION))


def _log_bond(t: int, term: Any, factor: np.ndarray) -> np.ndarray:
    convexity = (_variance(term) - _variance(t + term) + _variance(t)) / 2
    return convexity - _RATE * term - _duration(term) * factor


def _puts(z: Float[np.ndarray, "years 4 paths"]) -> Float[np.ndarray, " years"]:
    """The mean discounted shortfall of the fund below the premiums paid, at each year's end."""
    to_rate = _SIGMA * _duration(1, 2 * _REVERSION) ** 0.5
    shared = (_SIGMA * _duration(1)) ** 2 / 2 / to_rate
    own = (_variance(1) - shared**2) ** 0.5
    factor, log_cash, holdings, puts = np.zeros(z.shape[2]), 0.0, 0.0, []
    for t, (first, second, *others) in enumerate(z):
        earned = _RATE + (_variance(t + 1) - _variance(t)) / 2
        earned += _duration(1) * factor + shared * first + own * second
        moved = np.exp(-_REVERSION) * factor + to_rate * first
        bonds = _log_bond(t + 1, _TERMS - 1, moved) - _log_bond(t, _TERMS, factor)
        shocks = _CORRELATION * first + (1 - _CORRELATION**2) ** 0.5 * np.array(others)
        indices = earned + _VOLATILITIES * (shocks - _VOLATILITIES / 2)
        holdings = (holdings + _PURCHASES) * np.exp(np.vstack([bonds, indices]))
        factor, log_cash = moved, log_cash + earned
        puts.append(np.mean(np.maximum(100 * (t + 1) - holdings.sum(axis=0), 0) / np.exp(log_cash)))
    return np.array(puts)


def _leaving(z: Float[np.ndarray, "years paths"], lag: int) -> Float[np.ndarray, " years"]:
    """The mean number who are paid in each year. With a `lag`, a year has the mortality before."""
    table = jax.tree.map(lambda x: np.asarray(x, float), rmjax.models.lee_carter_1992())
    steps = table.drift + table.volatility * z
    alive, counts = np.full((41, 1), 1_000.0), [41_000.0]
    for t, k in enumerate(table.start + np.cumsum(steps, axis=0)[:-1] - lag * steps[:-1]):
        rows = np.searchsorted(table.bands, np.arange(30, 71) + t, side="right") - 1
        alive = alive * np.exp(-np.exp(table.a[rows, None] + table.b[rows, None] * k))
        counts.append(alive.sum(axis=0).mean())
    return -np.diff([*counts, 0])


def values(key: PRNGKeyArray, years: int, paths: int) -> list[float]:
    """With each year's mortality set at its end, and at its start."""
    from scipy.stats import norm, qmc  # the other tables need not wait for this

    seed = np.asarray(jax.random.key_data(key))
    uniforms = qmc.Sobol(5 * years, bits=52, seed=np.random.default_rng(seed)).random(paths)
    z = norm.ppf(uniforms).T.reshape(years, 5, paths)
    funds = 100 * np.cumsum(np.exp(-_RATE * np.arange(years)))
    benefits = funds + _puts(z[:, :4])
    return [float(_leaving(z[:, 4], lag) @ benefits) for lag in (0, 1)]


def second_program(key: PRNGKeyArray, paths: int) -> dict[str, float]:
    losses = rmjax.simulate(key, experiments.get_problem("insurance-40"), paths).y
    value, lagged = values(key, 40, paths)
    return {"value": value, "lagged": lagged, "deviation": np.std(np.asarray(losses, float))}


def table(run: Run) -> Table:
    found = run.cell("today", second_program, run.count(32), paths=run.size(2**15, 2**8))
    ours = cells.reference(run, "insurance-40")
    entries = {
        "rmjax.reference, in float32": Entry(ours["mean"], ours["mean_error"]),
        "A second program, in float64": mean_of(found["value"]),
        "The same, with each year's mortality set at its start": mean_of(found["lagged"]),
    }
    error = np.mean(found["deviation"] ** 2) ** 0.5 / _PLAIN**0.5
    note = f"Plain Monte Carlo on {_PLAIN:,} paths would have a standard error of {error:,.0f}."
    return Table("Method", {(row, "Present value"): x for row, x in entries.items()}, (note,))
