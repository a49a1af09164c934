"""Margin and capital by brute force on closed-form values, in NumPy. Nothing here uses rmjax."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

PERIOD, MARGIN_LEVEL, CAPITAL_LEVEL, SPREAD, COST = 10 / 250, 0.99, 0.995, 0.01, 0.06


@dataclasses.dataclass(frozen=True)
class Brownian:
    """Amounts on independent Brownian motions `w`.

    Attributes:
        worth: a time and `w[..., factors]` to a list of the amounts' values, one for each of the
            `expiries`. At its expiry, a value is the amount itself.
    """

    worth: Callable[[float, np.ndarray], list[np.ndarray]]
    expiries: tuple[float, ...]
    factors: int = 1

    def pieces(self, start: float, end: float) -> list[float]:
        return [start, *(t for t in self.expiries if start < t < end), end]

    def gain(self, start: float, end: float, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """The move of the value, with the amounts paid, from `outer` states over `inner` steps."""
        w, times = start**0.5 * outer[:, None, : self.factors], self.pieces(start, end)
        total = 0
        for k, (now, then) in enumerate(itertools.pairwise(times)):
            moved = w + (then - now) ** 0.5 * inner[..., k * self.factors :][..., : self.factors]
            changes = zip(self.worth(then, moved), self.worth(now, w), self.expiries, strict=True)
            total, w = total + sum(new - old for new, old, t in changes if t > now), moved
        return total

    def dimensions(self, start: float, end: float) -> tuple[int, int]:
        return self.factors, self.factors * (len(self.pieces(start, end)) - 1)


@dataclasses.dataclass(frozen=True)
class Jumps:
    """Amounts on a process `x` with independent increments, which starts at 0.

    Attributes:
        increment: a length of time and three normal numbers to the move of `x`.
        worth: a time and `x` to the value of all the amounts, paid or not. It is monotone in `x`.
    """

    increment: Callable[[float, np.ndarray], np.ndarray]
    worth: Callable[[float, np.ndarray], np.ndarray]

    def mean_quantiles(
        self, start: float, end: float, level: float, random: np.random.Generator, size: int
    ) -> np.ndarray:
        """The value's quantiles lie at those of the increment, which all states share."""
        (outer,), (chances,) = _normals(random, 16 * size, 3, 1.25)
        (inner,), (weights,) = _normals(random, 1_024 * size, 3, 1.5)
        ends = _quantiles(self.increment(end - start, inner), weights, level)
        x = self.increment(start, outer)[:, None]
        gains = self.worth(end, x + ends) - self.worth(start, x)
        return chances @ np.sort(gains)[:, ::-1] * [1, -1]


@dataclasses.dataclass(frozen=True)
class Swap:
    """A yearly payer swap at par on 10,000, under Hull-White rates on a flat curve."""

    years: int = 10
    rate: float = 0.03
    reversion: float = 0.03
    volatility: float = 0.01

    def dimensions(self, start: float, end: float) -> tuple[int, int]:
        return 2 if start % 1 == 0 else 4, 4 if int(start) + 1 < end else 2

    def gain(self, start: float, end: float, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        year, z, new = int(start), outer.T[:, :, None], np.moveaxis(inner, 2, 0)
        state = self._advance((0.0, 0.0), year, z[:2])
        owed = 1 / self._bond(year, 1, state[0])
        state = self._advance(state, start - year, z[-2:])
        total, now = -self._value(start, year, owed, state), start
        if year + 1 < end:
            state, now = self._advance(state, year + 1 - start, new[2:]), year + 1
            total = total + self._discount(now, state[1]) * (owed - np.exp(self.rate))
            year, owed = year + 1, 1 / self._bond(now, 1, state[0])
        return 1e4 * (total + self._value(end, year, owed, self._advance(state, end - now, new)))

    def _value(self, t: float, year: int, owed: Any, state: tuple) -> Any:
        """`owed` is one plus the coupon that was fixed at the start of the `year`."""
        bonds = [self._bond(t, end - t, state[0]) for end in range(year + 1, self.years + 1)]
        value = owed * bonds[0] - bonds[-1] - np.expm1(self.rate) * sum(bonds)
        return self._discount(t, state[1]) * value

    def _advance(self, state: tuple, step: float, z: np.ndarray) -> tuple:
        """The rate's zero-mean factor, and its integral."""
        if not step:
            return state
        a, (x, integral), duration = self.reversion, state, self._duration(step)
        own = self.volatility * (-np.expm1(-2 * a * step) / (2 * a)) ** 0.5
        shared = (self.volatility * duration) ** 2 / 2 / own
        rest = max(self._variance(step) - shared**2, 0) ** 0.5
        integral = integral + duration * x + shared * z[0] + rest * z[1]
        return np.exp(-a * step) * x + own * z[0], integral

    def _duration(self, t: float) -> float:
        return -np.expm1(-self.reversion * t) / self.reversion

    def _variance(self, t: float) -> float:
        a, duration = self.reversion, self._duration(t)
        return (self.volatility / a) ** 2 * (t - duration - a * duration**2 / 2)

    def _discount(self, t: float, integral: Any) -> Any:
        return np.exp(-self.rate * t - integral - self._variance(t) / 2)

    def _bond(self, t: float, term: float, x: Any) -> Any:
        convexity = self._variance(term) - self._variance(t + term) + self._variance(t)
        return np.exp(-self.rate * term - self._duration(term) * x + convexity / 2)


def black(forward: Any, strike: Any, variance: Any) -> np.ndarray:
    deviation = np.maximum(variance, 1e-24) ** 0.5
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * special.ndtr(d) - strike * special.ndtr(d - deviation)


def mean_quantiles(
    model: Any, start: float, end: float, level: float, random: np.random.Generator, size: int
) -> np.ndarray:
    """The mean over states at `start` of the quantile of the rise until `end`, and of the fall."""
    if isinstance(model, Jumps):
        return model.mean_quantiles(start, end, level, random, size)
    dimensions = model.dimensions(start, end)
    (outer,), (chances,) = _normals(random, size, dimensions[0], 1 + 0.25 / dimensions[0])
    points, found = 512 if dimensions[1] == 1 else 2_048, []
    for states in np.split(outer, max(size // 32, 1)):
        inner, weights = _normals(random, points, dimensions[1], 1 + 1 / dimensions[1], len(states))
        gains = np.broadcast_to(model.gain(start, end, states, inner), weights.shape)
        found += [_quantiles(*row, level) for row in zip(gains, weights, strict=True)]
    return chances @ np.array(found) * [1, -1]


def _quantiles(x: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Interpolated, unless there are only two outcomes: a quantile is then one of them."""
    order, levels = np.argsort(x), [level, 1 - level]
    x, weights, passed = x[order], weights[order], np.cumsum(weights[order])
    if np.count_nonzero(np.diff(x)) < 2:
        return x[np.searchsorted(passed, levels)]
    return np.interp(levels, passed - weights / 2, x)


def figures(
    model: Any, times: np.ndarray, seed: int, size: int, margined: bool = True
) -> dict[str, np.ndarray]:
    """The capital of each period, any margins at each date but the last, and their costs."""
    random, starts = np.random.default_rng(seed), np.append(0, times[:-1])

    def margins(t: float, size: int = size) -> np.ndarray:
        t = min(t, times[-1] - PERIOD)
        return mean_quantiles(model, t, t + PERIOD, MARGIN_LEVEL, random, size)

    def posted_between(start: float, end: float, nodes: int) -> float:
        """Gauss's rule in the root of the time, since the margin may start as a root."""
        if end - start < 1e-9:
            return 0.0
        points, weights = special.roots_sh_legendre(nodes)
        values = [margins(start + (end - start) * point**2, size // 8)[1] for point in points]
        return (end - start) * (2 * points * weights) @ values

    periods = list(zip(starts, times, strict=True))
    capital = np.array([mean_quantiles(model, *x, CAPITAL_LEVEL, random, size)[0] for x in periods])
    found = {"capital": capital, "risk_margin": np.array([COST * capital @ (times - starts)])}
    if not margined:
        return found
    posted = sum(
        posted_between(a, b - PERIOD, 3 + 3 * (a == 0)) + posted_between(b - PERIOD, b, 2)
        for a, b in periods
    )
    received, at_dates = np.array([margins(t) for t in times[:-1]]).T
    mva = np.array([SPREAD * posted])
    return found | {"margin_received": received, "margin_posted": at_dates, "mva": mva}


def _normals(
    random: np.random.Generator, count: int, dimensions: int, width: float, sets: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Sets of Sobol points that are drawn wide, and their probabilities under the normal law.

    Each set has its own digital shift, so that the errors of different states cancel.
    """
    digits = (stats.qmc.Sobol(dimensions, rng=random).random(count) * 2**30).astype(int)
    shifted = digits ^ random.integers(2**30, size=(sets, 1, dimensions))
    z = width * special.ndtri((shifted + 0.5) / 2**30)
    weights = np.exp((width**-2 - 1) / 2 * np.sum(z**2, axis=2))
    return z, weights / weights.sum(axis=1, keepdims=True)
