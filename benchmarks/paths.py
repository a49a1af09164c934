"""A million paths of the Hull-White rate, its cash account and an equity index, over 40 years.

Each side draws its own normals, by its fastest generator, and keeps the paths. NumPy is the peer:
like rmjax it works in float32, in blocks, on every core. QuantLib has one thread, float64 and no
cash account. The check is the mean discounted index, which should be 100.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.tree_util import Partial

import rmjax
from rmjax import models
from rmjax.drivers import Drivers

from ._sides import Records, Work, cores, use_devices

PATHS, YEARS, REPEATS = 1_000_000, 40, 9
RATE, REVERSION, RATE_VOLATILITY, VOLATILITY, CORRELATION = 0.02, 0.5, 0.01, 0.2, 0.2


def _check(cash: np.ndarray, index: np.ndarray) -> dict[str, float]:
    return {
        "discounted index": np.mean(index / cash, dtype=float),
        "discount": np.mean(1 / cash, dtype=float),
    }


def quantlib(_: Records) -> Work:
    import QuantLib as ql

    days, scale = ql.Actual365Fixed(), 100
    curve, flat = (
        ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), r, days))
        for r in (RATE, 0.0)
    )
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(0, ql.NullCalendar(), VOLATILITY, days)
    )
    stock = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), flat, curve, surface)
    rates = ql.HullWhiteProcess(curve, REVERSION, RATE_VOLATILITY)
    process = ql.StochasticProcessArray([rates, stock], [[1, CORRELATION], [CORRELATION, 1]])
    uniforms = ql.UniformRandomSequenceGenerator(2 * YEARS, ql.UniformRandomGenerator(1))
    generator = ql.GaussianMultiPathGenerator(
        process, list(range(YEARS + 1)), ql.GaussianRandomSequenceGenerator(uniforms), False
    )
    return Work(
        lambda: [generator.next().value()[1].back() for _ in range(PATHS // scale)], scale=scale
    )


def numpy(_: Records) -> Work:
    a, sigma, block = REVERSION, RATE_VOLATILITY, 20_000
    t = np.arange(YEARS + 1.0)
    duration = -np.expm1(-a * t) / a
    variance = (sigma / a) ** 2 * (t - 2 * duration - np.expm1(-2 * a * t) / (2 * a))
    to_rate = sigma * np.sqrt(-np.expm1(-2 * a) / (2 * a))
    shared = (sigma * duration[1]) ** 2 / 2 / to_rate
    steps = np.exp(-a), to_rate, shared, np.sqrt(variance[1] - shared**2), duration[1]
    decay, to_rate, shared, own, span = map(float, steps)
    mean_rate, growth = (
        (RATE + (sigma * duration) ** 2 / 2).tolist(),
        np.diff(RATE * t + variance / 2).tolist(),
    )

    def fill(paths: np.ndarray, start: int) -> None:
        generator = np.random.Generator(np.random.SFC64(start))
        rate, cash, index = paths[:, :, start : start + block]
        rate[0], cash[0], index[0], factor = RATE, 1, 100, np.zeros(block, np.float32)
        for year in range(YEARS):
            z = generator.standard_normal((3, block), np.float32)
            earned = growth[year] + span * factor + shared * z[0] + own * z[1]
            factor = decay * factor + to_rate * z[0]
            shock = CORRELATION * z[0] + (1 - CORRELATION**2) ** 0.5 * z[2]
            rate[year + 1] = factor + mean_rate[year + 1]
            cash[year + 1] = cash[year] * np.exp(earned)
            index[year + 1] = index[year] * np.exp(earned + VOLATILITY * (shock - VOLATILITY / 2))

    def run() -> np.ndarray:
        paths = np.empty((3, YEARS + 1, PATHS), np.float32)
        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(functools.partial(fill, paths), range(0, PATHS, block)))
        return paths

    return Work(run, lambda paths: _check(*paths[1:, -1]), REPEATS)


def _path(
    key: jax.Array, economy: models.Economy, drivers: Drivers, index: jax.Array
) -> tuple[jax.Array, ...]:
    return tuple(economy.simulate(drivers(key, index, (YEARS, 3), float))[1:])


def ours(drivers: Drivers, _: Records) -> Work:
    use_devices()
    rates = models.HullWhite(models.FlatCurve(RATE), REVERSION, RATE_VOLATILITY)
    economy = models.Economy(rates, [100], [VOLATILITY], [CORRELATION])
    one = Partial(_path, jax.random.key(0), economy, drivers)
    return Work(
        lambda: rmjax.batch_map(one, np.arange(PATHS)),
        lambda paths: _check(np.asarray(paths[1])[:, -1], np.asarray(paths[2])[:, -1, 0]),
        REPEATS,
        needs={"normals": 3 * YEARS * PATHS, "bytes": 12 * (YEARS + 1) * PATHS},
    )


BASELINE = "rmjax, box_muller"
SIDES = {
    "QuantLib": quantlib,
    "NumPy": numpy,
    "rmjax, pseudo_random": functools.partial(ours, rmjax.drivers.pseudo_random),
    BASELINE: functools.partial(ours, rmjax.drivers.box_muller),
}
PEERS, IN_TURN = {BASELINE: ("NumPy",)}, True
