"""`rmjax.tables.fit` in the tail of functions like an insurer's own funds, beside scikit-learn.

The rows are Sobol points in a box around the inputs' means. The test points are the worst 0.5% of
25,000 scenarios with heavy tails, some of which lie outside the box. scikit-learn's Gaussian
process has Matérn's kernel of order 5/2, a length scale for each standardised input and a noise
level. The error is the RMSE at the test points, in percent of the labels' standard deviation.
"""

import warnings
from typing import Any

import jax
import numpy as np
from scipy.special import expit, ndtr
from scipy.stats import gmean, norm, qmc

import rmjax

SCENARIOS, WORST, FREEDOM = 25_000, 125, 12


def _put(forward: np.ndarray, strike: Any, deviation: Any) -> np.ndarray:
    d = np.log(strike / forward) / deviation + deviation / 2
    return strike * ndtr(d) - forward * ndtr(d - deviation)


def _others(x: np.ndarray, size: float) -> np.ndarray:
    """Small risks of both signs, each a little convex."""
    return size * np.expm1(0.15 * x) @ np.cos(2.4 * np.arange(x.shape[1]))


def annuities(x: np.ndarray) -> np.ndarray:
    """Pensions under longevity and inflation, backed by shorter corporate bonds."""
    t = np.arange(1, 36)
    rates = 0.03 + 0.006 * x[:, :1] + 0.003 * x[:, 1:2] * np.exp(-t / 10)
    alive = np.exp(-0.012 * np.exp(0.05 * x[:, 2:3]) * np.expm1(0.11 * t) / 0.11)
    owed = alive * np.exp((0.015 + 0.002 * x[:, 3:4] - rates) * t)
    bonds = 2.3 * np.exp(-(0.09 + rates + 0.008 * np.exp(0.35 * x[:, 4:5])) * t)
    return (bonds - owed).sum(axis=1) + _others(x[:, 5:], 0.8)


def unit_linked(x: np.ndarray) -> np.ndarray:
    """Fees on three funds, less their maturity guarantees, on the policies that stay."""
    funds = np.exp(0.16 * x[:, :1] + 0.08 * x[:, 1:4] + 0.03 * x[:, 4:5])
    strikes = np.array([0.7, 0.8, 0.95]) * np.exp(-0.06 * x[:, 4:5])
    puts = _put(funds, strikes, 0.25 * np.exp(0.12 * x[:, 5:6]))
    return expit(1 - 0.25 * x[:, 6]) * (0.06 * funds - puts).sum(axis=1) + _others(x[:, 7:], 0.03)


def endowments(x: np.ndarray) -> np.ndarray:
    """Cohorts with guaranteed rates, whose shareholders keep a tenth of any excess return."""
    earned = 0.028 + 0.006 * x[:, :1] + 0.012 * np.expm1(0.2 * x[:, 1:2]) - 0.0015 * x[:, 2:3]
    deviation = 0.008 * np.exp(0.15 * x[:, 3:4])
    d = (np.array([0.009, 0.0175, 0.0275, 0.04]) - earned) / deviation
    short = deviation * (d * ndtr(d) + norm.pdf(d))
    years = np.array([18, 14, 10, 7]) * np.exp(-0.05 * x[:, 4:5] - 0.04 * x[:, :1])
    return (years * (-0.1 * d * deviation - 0.9 * short)).sum(axis=1) + _others(x[:, 5:], 0.06)


def protection(x: np.ndarray) -> np.ndarray:
    """Term and disability cover with a pandemic, a stop-loss treaty and a tax credit."""
    claims = 0.6 * np.exp(0.08 * x[:, 0]) + 0.3 * np.exp(0.15 * x[:, 1] - 0.1 * x[:, 2])
    claims += 0.02 * np.exp(0.8 * x[:, 3])
    kept = claims - 0.6 * np.logaddexp(0, 12 * (claims - 1.15)) / 12
    gross = (1.1 - kept) * np.exp(-0.07 * x[:, 4] - 0.05 * x[:, 5]) + _others(x[:, 6:], 0.08)
    return gross - 0.3 * np.logaddexp(0, 10 * (gross + 0.05)) / 10


def group(x: np.ndarray) -> np.ndarray:
    """Four subsidiaries in their own currencies, whose surpluses count only in part."""
    surplus = 1 + 0.3 * x[:, :1] * np.array([1, 0.6, -0.4, 0.8]) - np.expm1(0.25 * x[:, 1:5])
    counted = surplus - 0.7 * np.logaddexp(0, 3 * (surplus - 1)) / 3
    sizes = np.array([1, 0.6, 0.5, 0.2]) * np.exp(0.08 * x[:, 5:9])
    return (sizes * counted).sum(axis=1) + _others(x[:, 9:], 0.3)


def equity_release(x: np.ndarray) -> np.ndarray:
    """Lifetime mortgages, which repay no more than the house is worth."""
    t = np.arange(2, 31, 2)
    houses = np.exp(0.1 * x[:, :1] + (0.015 + 0.003 * x[:, 1:2]) * t)
    loans = 0.35 * np.exp(0.055 * t)
    repaid = loans - _put(houses, loans, 0.11 * np.exp(0.15 * x[:, 2:3]) * np.sqrt(t))
    exits = np.exp(-(((t - 15 - x[:, 3:4] + 0.6 * x[:, 4:5]) / 7) ** 2))
    values = exits * (repaid - 0.7 * loans) * np.exp(-(0.03 + 0.005 * x[:, 5:6]) * t)
    return values.sum(axis=1) + _others(x[:, 6:], 0.08)


def hedged(x: np.ndarray) -> np.ndarray:
    """A book that is hedged to first order in rates and stocks, and so loses on any large move."""
    rate, stock = 0.9 * x[:, 0] + 0.4 * x[:, 1], 0.8 * x[:, 2] + 0.3 * x[:, 0] - 0.5 * x[:, 3]
    convexity = np.expm1(-0.3 * rate) + 0.3 * rate
    gamma = np.logaddexp(0, -stock) + stock / 2
    return -(convexity + 0.4 * gamma) * np.exp(0.1 * x[:, 4]) + _others(x[:, 5:], 0.25)


def surrenders(x: np.ndarray) -> np.ndarray:
    """Savings that leave at book value when rates and spreads rise, and stay when they fall."""
    moved = 0.007 * x[:, 0] + 0.004 * np.expm1(0.4 * x[:, 1])
    leaving = 0.05 + 0.5 * expit(130 * moved + 0.4 * x[:, 2] - 2)
    margin = (1 - leaving) * (0.04 + 0.004 * x[:, 3] - np.logaddexp(0, -200 * moved - 2) / 50)
    return margin + leaving * np.expm1(-8 * moved) + _others(x[:, 4:], 0.012)


# The function, its inputs, the rows, the box's half width in standard deviations, and the noise as
# a share of the labels' deviation. These were written after `auto` was fixed. If it is tuned on
# them, write new ones.
SETS = (
    (annuities, 13, 256, 2.8, 0.005),
    (unit_linked, 13, 256, 3.0, 0.01),
    (endowments, 13, 256, 2.6, 0.02),
    (protection, 12, 256, 3.0, 0.0),
    (group, 14, 256, 2.6, 0.01),
    (equity_release, 10, 128, 2.8, 0.005),
    (hedged, 13, 256, 3.0, 0.02),
    (surrenders, 13, 512, 2.8, 0.01),
)


def by_scikit_learn(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    kernel = kernels.ConstantKernel() * kernels.Matern(np.full(x.shape[1], 3.0), nu=2.5)
    noise = kernels.WhiteKernel(1e-3, (1e-10, 1))
    process = GaussianProcessRegressor(kernel + noise, normalize_y=True)
    return make_pipeline(StandardScaler(), process).fit(x, y).predict(new)


def errors(function: Any, inputs: int, rows: int, half: float, noise: float) -> dict[str, float]:
    generator = np.random.default_rng(0)
    x = half * (2 * qmc.Sobol(inputs, rng=generator).random(rows) - 1)
    y = function(x) + noise * function(x).std() * generator.normal(size=rows)
    scenarios = generator.standard_t(FREEDOM, (SCENARIOS, inputs)) * (1 - 2 / FREEDOM) ** 0.5
    new = scenarios[np.argsort(function(scenarios))[:WORST]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of length scales at their bounds, and of the test points
        found = rmjax.tables.fit(jax.random.key(0), x, y)
        values = rmjax.tables.predict(found.proxy, new)["value"], by_scikit_learn(x, y, new)
    ours, theirs = (np.mean((value - function(new)) ** 2) ** 0.5 for value in values)
    sizes = {"held out": found.rmse, "outermost": found.tail_rmse, "auto": ours, "peer": theirs}
    outside = np.mean(np.abs(new).max(axis=1) > half)
    return {name: 100 * x / y.std() for name, x in sizes.items()} | {"outside": 100 * outside}


def run() -> tuple[dict[str, Any], str]:
    rows = [["Function", "Inputs", "Rows", "Outside (%)", "Held out", "Outermost"]]
    rows[0] += ["`auto`", "scikit-learn", "Ratio"]
    found = {}
    for function, *settings in SETS:
        own = found[function.__name__] = errors(function, *settings)
        own["ratio"] = own["auto"] / own["peer"]
        cells = [*map(str, settings[:2]), f"{own['outside']:.0f}"]
        cells += [f"{own[name]:.2f}" for name in ("held out", "outermost", "auto", "peer", "ratio")]
        rows.append([function.__name__.replace("_", " "), *cells])
    ratios = [own["ratio"] for own in found.values()]
    summary = f"The ratio's geometric mean is {gmean(ratios):.2f}, and its most {max(ratios):.2f}."
    table = rmjax.format_table(rows, "markdown", left=(0,))
    return {"ratio": None, "errors": found}, f"{table.rstrip()}\n\n{summary}\n"
