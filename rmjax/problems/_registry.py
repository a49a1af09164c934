"""The problems' names."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._internal._checks import require_choice
from ..core._problem import Problem
from ._autocallable import autocallable
from ._barriers import barrier_calls, barrier_puts
from ._gmib import gmib
from ._hedging import gmmb, gmwb
from ._martingales import call, insurance
from ._netting_set import netting_set
from ._options import basket, european, option_book, put
from ._published import long_put, quadratic, savings_fund, two_year_straddle

_PROBLEMS: dict[str, tuple[Callable[..., Problem], str]] = {
    "call-5": (partial(call, maturity=5), "Five-year equity call under Hull-White rates"),
    "call-40": (partial(call, maturity=40), "Forty-year equity call under Hull-White rates"),
    "insurance-5": (partial(insurance, maturity=5), "Five-year return-of-premium policies"),
    "insurance-40": (partial(insurance, maturity=40), "Forty-year return-of-premium policies"),
    "put": (put, "Four-month Black-Scholes put, one week ahead"),
    "straddle": (partial(european, calls=1.0, puts=1.0), "The same put and its call: two tails"),
    "digital": (partial(european, digitals=100.0), "A digital of 100 on that stock, not smoothed"),
    "option-book": (option_book, "Ten calls and ten puts on correlated stocks, one week ahead"),
    "gmib": (gmib, "Variable annuity with a guaranteed minimum income"),
    "black-scholes-call": (
        partial(european, calls=1.0, strike=110.0, rate=0.0, drift=0.0, horizon=1.0, maturity=2.0),
        "Two-year Black-Scholes call, one year ahead",
    ),
    "basket": (basket, "Call on a basket of seven Bachelier stocks"),
    "autocallable": (autocallable, "Worst-of-four autocallable under local volatility"),
    "netting-set": (netting_set, "Swaps, cross-currency swaps and swaptions in ten currencies"),
    "gmwb": (gmwb, "Withdrawal guarantee, delta-hedged monthly for twenty years"),
    "gmmb": (gmmb, "Maturity guarantee, delta-hedged monthly for twenty years"),
    "barrier-calls-1": (partial(barrier_calls, stocks=1), "Three up-and-out calls on one stock"),
    "barrier-calls-10": (barrier_calls, "Those calls on each of ten correlated stocks"),
    "savings-fund": (savings_fund, "Own funds of a ten-year savings fund, one year ahead"),
    "two-year-straddle": (two_year_straddle, "Two-year straddle, three months ahead"),
    "quadratic": (quadratic, "A hedged book with negative gamma, under heavy inner noise"),
    "long-put": (long_put, "A three-month put that is held, one week ahead"),
    "barrier-puts": (barrier_puts, "Three down-and-out puts: a loss with two peaks"),
}


def names() -> tuple[str, ...]:
    """The names that `get` knows."""
    return tuple(_PROBLEMS)


def get(name: str, **parameters: Any) -> Problem:
    """A ready-made problem by its name. Further keywords go to its factory.

    >>> import rmjax
    >>> rmjax.problems.get("insurance-40", premium=50).dimension
    200
    """
    require_choice(name, "problem", _PROBLEMS)
    return _PROBLEMS[name][0](**parameters)


def describe(name: str) -> str:
    """One line on what a named problem is."""
    require_choice(name, "problem", _PROBLEMS)
    return _PROBLEMS[name][1]
