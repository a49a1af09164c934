"""Prices by grids, formulas and QuantLib, none of which simulates or uses rmjax."""

from collections.abc import Callable

import numpy as np
from scipy import signal, stats


def bermudan(
    payoff: Callable[[np.ndarray], np.ndarray],
    spot: float,
    volatility: float,
    rate: float,
    dividend: float,
    times: np.ndarray,
    jumps: tuple[float, float, float] = (0, 0, 0),
) -> float:
    """An option on one stock, by convolution on a grid of log prices.

    Args:
        jumps: Merton's intensity, and the mean and the deviation of a jump.
    """
    (intensity, mean, spread), half, counts = jumps, 2**12, np.arange(30)[:, None]
    variance = (volatility**2 + intensity * (mean**2 + spread**2)) * times[-1]
    x = np.linspace(-1, 1, 2 * half + 1) * 9 * variance**0.5
    drift = rate - dividend - volatility**2 / 2 - intensity * np.expm1(mean + spread**2 / 2)
    paid = payoff(spot * np.exp(x))
    values = paid
    for step in np.diff(times, prepend=0)[::-1]:
        deviations = np.sqrt(volatility**2 * step + counts * spread**2)
        densities = stats.norm.pdf(x[None], drift * step + counts * mean, deviations)
        kernel = stats.poisson.pmf(counts[:, 0], intensity * step) @ densities
        padded = np.pad(values, half, mode="edge")
        held = np.exp(-rate * step) * signal.fftconvolve(
            padded, kernel[::-1] / kernel.sum(), "valid"
        )
        values = np.maximum(held, paid)
    return float(held[half])


def swap_exposure(
    years: int = 10, rate: float = 0.03, reversion: float = 0.03, volatility: float = 0.01
) -> np.ndarray:
    """Of a par swap on 10,000: the European swaptions on what is left, by Jamshidian's method."""
    import QuantLib as ql

    dates, model, swap = _hull_white(years, rate, reversion, volatility)
    values = []
    for year in range(1, years):
        option = ql.Swaption(swap(year), ql.EuropeanExercise(dates[year]))
        option.setPricingEngine(ql.JamshidianSwaptionEngine(model))
        values.append(option.NPV())
    return np.array(values)


def swaption(
    years: int = 10, rate: float = 0.03, reversion: float = 0.03, volatility: float = 0.01
) -> float:
    """The Bermudan swaption on that swap, on a finite-difference grid."""
    import QuantLib as ql

    dates, model, swap = _hull_white(years, rate, reversion, volatility)
    option = ql.Swaption(swap(1), ql.BermudanExercise(dates[1:-1]))
    option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, 400, 800))
    return option.NPV()


def heston_put(parameters: tuple[float, ...], strike: float, rate: float, months: int) -> float:
    """A put on a spot of 100 that may be exercised monthly, on a finite-difference grid."""
    import QuantLib as ql

    today, curve = _market(rate)
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    model = ql.HestonModel(ql.HestonProcess(curve, _market(0)[1], spot, *parameters))
    dates = [today + ql.Period(month + 1, ql.Months) for month in range(months)]
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.BermudanExercise(dates)
    )
    option.setPricingEngine(ql.FdHestonVanillaEngine(model, 20 * months, 300, 80))
    return option.NPV()


def _market(rate: float) -> tuple:
    """A date from which every month is a twelfth of a year, and a flat curve."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2020)
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    return today, ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))


def _hull_white(years: int, rate: float, reversion: float, volatility: float) -> tuple:
    import QuantLib as ql

    (today, curve), year, calendar = _market(rate), ql.Period(1, ql.Years), ql.NullCalendar()
    dates, days = [today + ql.Period(k, ql.Years) for k in range(years + 1)], curve.dayCounter()
    terms = year, 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, days, curve
    index = ql.IborIndex("Yearly", *terms)

    def swap(start: int) -> ql.VanillaSwap:
        schedule = ql.MakeSchedule(dates[start], dates[-1], year, calendar=calendar)
        legs = schedule, np.expm1(rate), days, schedule, index, 0, days
        return ql.VanillaSwap(ql.Swap.Payer, 10_000, *legs)

    return dates, ql.HullWhite(curve, reversion, volatility), swap
