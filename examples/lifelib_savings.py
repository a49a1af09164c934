"""The one-year risk of a savings guarantee, valued by lifelib, which JAX cannot trace.

A hundred policies each pay 450,000 into a fund, and get at least 500,000 back after ten years.
The guarantee is a put, so Black and Scholes's formula checks the answer.

    pip install "rmjax[lifelib]"
    python examples/lifelib_savings.py
"""

import functools
from pathlib import Path

import jax
import lifelib
import modelx
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import rmjax

# These are the values that lifelib's model is set up with.
POLICIES, PREMIUM, GUARANTEE, YEARS = 100, 450_000, 500_000, 10
RATE, VOLATILITY = 0.02, 0.03
MONTHS_LEFT = 12 * (YEARS - 1)


@functools.cache
def projection():
    """lifelib's model, which each process reads once."""
    folder = Path(lifelib.__file__).parent / "libraries" / "savings" / "CashValue_ME_EX4"
    space = modelx.read_model(folder).Projection
    space.scen_size = 1
    return space


def growth(years, z):
    return np.exp((RATE - VOLATILITY**2 / 2) * years + VOLATILITY * years**0.5 * z)


def outer(z):
    """A policy's account after one year."""
    return PREMIUM * growth(1, z[:, 0])


def inner(accounts, z):
    """What the guarantee pays on each row's path, discounted to today. A row is a model point."""
    space, count = projection(), len(accounts)
    points = space.model_point_1.iloc[np.zeros(count, int)]
    points = points.set_axis(pd.RangeIndex(1, count + 1, name=points.index.name))
    space.model_point_table = points.assign(duration_mth=12, av_pp_init=accounts)
    # The projection reads a return for the month of maturity too, which changes nothing.
    space.inv_return_table[()] = np.pad(growth(1 / 12, z) - 1, ((0, 0), (0, 1)))
    return np.exp(-RATE) * space.pv_claims_over_av("MATURITY")


def exact(accounts):
    """The mean of `inner`, by Black and Scholes's formula."""
    strike, deviation = GUARANTEE * np.exp(-RATE * (YEARS - 1)), VOLATILITY * (YEARS - 1) ** 0.5
    score = np.log(strike / accounts) / deviation + deviation / 2
    put = strike * ndtr(score) - accounts * ndtr(score - deviation)
    return np.exp(-RATE) * POLICIES * put


def exact_figures(level=0.99, points=200_000):
    """The loss falls as the account grows, so its quantiles are those of the one outer driver."""
    shares = (np.arange(points) + 0.5) / points

    def mean_loss(probabilities):
        return exact(outer(ndtri(probabilities)[:, None])).mean()

    mean, shortfall = mean_loss(shares), mean_loss(shares * (1 - level))
    return {
        "mean": mean,
        "value_at_risk": mean_loss(np.array([1 - level])),
        "expected_shortfall": shortfall,
        "capital": shortfall - mean,
    }


problem = rmjax.Problem.from_numpy(outer, inner, 1, MONTHS_LEFT, exact=exact)

if __name__ == "__main__":
    risk = rmjax.estimate(jax.random.key(0), problem, budget=20_000)
    print(f"{'':18}{'estimate':>12}{'std. error':>12}{'exact':>12}")
    for name, truth in exact_figures().items():
        figures = float(getattr(risk, name)), float(risk.standard_errors[name]), truth
        print(f"{name:18}" + "".join(f"{figure:12,.0f}" for figure in figures))
