"""Reference values for products with repeated decisions, by dynamic programming in NumPy.

Markets and holdings both lie on fine grids, and nothing is simulated or regressed.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

# From a date and the market's values, each move: a state, the next one, and the amounts.
Moves = Callable[[int, np.ndarray], list[tuple[int, int, np.ndarray]]]


def reverting(
    moves: Moves, dates: int, states: int, start: int, decay: float, deviation: float
) -> float:
    """The best value, where the market starts at 0 and then is `decay * x + deviation * z`."""
    x = np.linspace(-7, 7, 1_401) * deviation * np.sum(decay ** (2 * np.arange(dates))) ** 0.5
    chances = np.exp(-(((x[None] - decay * x[:, None]) / deviation) ** 2) / 2)
    chances /= chances.sum(axis=1, keepdims=True)
    later = np.zeros((states, len(x)))
    for date in reversed(range(dates)):
        best = np.full_like(later, -1e12)  # of a state from which no move is allowed
        for state, after, amounts in moves(date, x):
            best[state] = np.maximum(best[state], amounts + later[after])
        later = best @ chances.T
    return float(later[start, len(x) // 2])


def swing(days: int, least: int, most: int, forward: float = 20.0) -> float:
    """`rmjax.problems.swing`, with purchases of whole units."""
    decay, variance = np.exp(-4 / 365), lambda t: 0.7**2 * -np.expm1(-8 * t / 365) / 8

    def moves(date: int, x: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        gain, due = forward * np.exp(x - variance(date + 1) / 2) - 20, least * (date == days - 1)
        pairs = ((q, q + more) for q in range(most + 1) for more in range(7))
        return [(q, after, (after - q) * gain) for q, after in pairs if due <= after <= most]

    return reverting(moves, days, most + 1, 0, decay, variance(1) ** 0.5)


def guarantee(volatility: float, fee: float, level: float = 0.99) -> tuple[float, float]:
    """`rmjax.problems.withdrawal_guarantee`: its value, and the VaR of the rest after a year."""
    funds, left = np.arange(0, 1_500.0), np.arange(0, 101, 2)
    mean = 0.05 - fee - volatility**2 / 2

    # A piecewise linear value is a sum of calls, whose means Black's formula gives.
    with np.errstate(divide="ignore", invalid="ignore"):
        d = (np.log(funds[:, None] / funds[None, :-1]) + mean) / volatility
    calls = np.exp(0.05 - fee) * funds[:, None] * ndtr(d + volatility) - funds[:-1] * ndtr(d)
    calls = np.nan_to_num(calls)

    def expected(values: np.ndarray) -> np.ndarray:
        return np.exp(-0.05) * (values[:, :1] + np.diff(np.diff(values), prepend=0) @ calls.T)

    paid = left - 0.1 * np.maximum(left - 10, 0)
    values = np.maximum(funds[None], paid[:, None])
    for _ in range(9):
        later = expected(values)
        values, kept = np.full_like(later, -np.inf), later.copy()
        for k, taken in enumerate(left):
            rest = later[: len(left) - k, (funds - taken).clip(0).astype(int)]
            kept[k:] = np.where(paid[k] + rest > values[k:], rest, kept[k:])
            values[k:] = np.maximum(values[k:], paid[k] + rest)
    z = np.linspace(-6, 6, 20_001)
    after = np.exp(-0.05) * np.interp(100 * np.exp(mean + volatility * z), funds, kept[-1])
    risk = np.quantile(after, level, weights=np.exp(-(z**2) / 2), method="inverted_cdf")
    return float(expected(values)[-1, 100]), float(risk)
