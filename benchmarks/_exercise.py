"""What the two cases of early exercise share. Every call has a new seed."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, use_devices


def judged(price: Callable[[int], tuple[float, float]], truth: float, repeats: int) -> Work:
    """`price(seed)` gives a lower bound and its standard error."""
    seeds, found = itertools.count(1), []

    def check(_: Any) -> dict[str, float]:
        prices, errors = np.array(found).T
        rmse = np.mean((prices - truth) ** 2) ** 0.5
        return {"price": prices.mean(), "standard error": errors.mean(), "RMSE": rmse}

    return Work(lambda: found.append(price(next(seeds))), check, repeats)


def ours(make: Callable[[], rmjax.Contract], truth: float, sizes: dict, _: Records) -> Work:
    use_devices(1)
    jax.config.update("jax_enable_x64", True)  # as QuantLib has
    contract, method = make(), rmjax.early_exercise(**sizes)

    def price(seed: int) -> tuple[float, float]:
        found = method(jax.random.key(seed), contract)
        return float(found.lower), float(found.standard_errors["lower"])

    return judged(price, truth, 7 if sizes else 3)


def quantlib_stock(spot: float, rate: float, dividend: float, years: int) -> tuple[Any, Any]:
    """A process with a volatility of 20%, and the right to exercise at each of its steps."""
    import QuantLib as ql

    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (dividend, rate))
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, ql.BlackVolTermStructureHandle(surface)
    )
    return process, ql.AmericanExercise(today, today + 365 * years)
