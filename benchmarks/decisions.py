"""Policies for products with repeated decisions, by default settings, beside a grid's values.

Each product runs in a new process, whose seconds include starting Python and compiling. The last
four were not used to develop the method. A shortfall is from the grid, or else from the bound.
"""

import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rmjax
from rmjax import problems

from . import _grids as grids


def _factors(decays: Any, deviations: Any, z: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda x, e: (decays * x + deviations * e,) * 2, 0 * z[0], z)[1]


def _gas_price(date: Any, x: Any, xp: Any) -> Any:
    return (25 - 4 * xp.sin(2 * np.pi * date / 52)) * xp.exp(x)


def gas_store() -> rmjax.Decisions:
    """Weekly for a year, from and to a third full, with costs, and slower when nearly full."""

    def bounds(date, x, stock):
        fill, left = jnp.where(stock > 80.5, 3.0, 6.0), 51 - date
        least = jnp.maximum(-jnp.minimum(stock, 10), 40 - stock - 3 * left)
        return least, jnp.minimum(jnp.minimum(fill, 120 - stock), 40 - stock + 10 * left)

    def step(date, x, stock, put_in):
        return stock + put_in, -put_in * _gas_price(date, x, jnp) - 0.4 * abs(put_in)

    return rmjax.Decisions(functools.partial(_factors, 0.9, 0.08), bounds, step, 40.0, 52)


def _gas_store_by_grid() -> float:
    def moves(date: int, x: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        price, left = _gas_price(date, x, np), 51 - date
        amounts = {k: -k / 2 * price - 0.2 * abs(k) for k in range(-20, 13)}  # of half units
        ends = max(80 - 6 * left, 0), min(80 + 20 * left, 240)
        pairs = ((q, k) for q in range(241) for k in range(-20, 7 if q > 161 else 13))
        return [(q, q + k, amounts[k]) for q, k in pairs if ends[0] <= q + k <= ends[1]]

    return grids.reverting(moves, 52, 241, 80, 0.9, 0.08)


def five_factor_swing() -> rmjax.Decisions:
    """The ready-made limits, on a price whose factors revert in two years and down to two days."""
    decays = np.exp(-np.array([0.5, 4, 15, 50, 180]) / 365)
    deviations = np.array([0.2, 0.35, 0.5, 0.8, 1.3]) / 365**0.5

    def step(date, x, bought, volume):
        return bought + volume, volume * (20 * jnp.exp(x.sum()) - 20)

    paths = functools.partial(_factors, decays, deviations)
    return rmjax.Decisions(paths, problems.swing().bounds, step, 0.0, (31, 5))


def _spread(date: Any, x: Any, xp: Any) -> Any:
    return 40 * xp.exp(x + 0.2 * xp.sin(2 * np.pi * date / 12)) - 42


def power_plant() -> rmjax.Decisions:
    """On or off in 72 periods, with a cost to start, and at least four periods on once it has."""

    def step(date, x, running, wish):
        on = (wish > 0.5) | ((running > 0) & (running < 4))
        amount = on * (_spread(date, x, jnp) - 25 * (running == 0))
        return jnp.where(on, jnp.minimum(running + 1, 4), 0), amount

    return rmjax.Decisions(functools.partial(_factors, 0.85, 0.15), lambda *_: (0, 1), step, 0, 72)


def _power_plant_by_grid() -> float:
    def moves(date: int, x: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        gain = _spread(date, x, np)
        on = [(k, min(k + 1, 4), gain - 25 * (k == 0)) for k in range(5)]
        return [*on, (0, 0, 0 * x), (4, 0, 0 * x)]

    return grids.reverting(moves, 72, 5, 0, 0.85, 0.15)


def reservoir() -> rmjax.Decisions:
    """Monthly for three years. Inflows vary, dry months are dear, and a high lake pays more."""

    def paths(z):
        wet, price = _factors(np.array([0.6, 0.8]), np.array([0.35, 0.15]), z).T
        return {"inflow": 10 * jnp.exp(wet), "price": 50 * jnp.exp(price - 0.3 * wet)}

    def bounds(date, market, level):
        return 0, jnp.minimum(level + market["inflow"], 25)

    def step(date, market, level, released):
        after = jnp.minimum(level + market["inflow"] - released, 80)
        return after, released * market["price"] * (0.8 + level / 400) * 0.996**date

    return rmjax.Decisions(paths, bounds, step, 40.0, (36, 2))


PRODUCTS: dict[str, tuple[Callable[[], rmjax.Decisions], Callable[[], float] | None]] = {
    "Swing, 140 to 200": (problems.swing, lambda: grids.swing(31, 140, 200)),
    "Swing, 60 to 120": (
        lambda: problems.swing(days=30, least=60, most=120),
        lambda: grids.swing(30, 60, 120),
    ),
    "Guarantee, volatility 0.2": (
        problems.withdrawal_guarantee,
        lambda: grids.guarantee(0.2, 0.01291)[0],
    ),
    "Guarantee, volatility 0.3": (
        lambda: problems.withdrawal_guarantee(volatility=0.3, fee=0.02933),
        lambda: grids.guarantee(0.3, 0.02933)[0],
    ),
    "Gas store": (gas_store, _gas_store_by_grid),
    "Swing on five factors": (five_factor_swing, None),
    "Power plant": (power_plant, _power_plant_by_grid),
    "Reservoir": (reservoir, None),
}


def _further() -> list[list[str]]:
    """The time for ten times the dates, the guarantee's risk and fee, and the swing's delta."""
    key, method = jax.random.key(0), rmjax.best_policy()
    rows = [["Figure", "rmjax", "Reference"]]
    seconds = []
    for times in (1, 1, 10, 10):
        start, terms = time.perf_counter(), {"least": 140.0 * times, "most": 200.0 * times}
        method(key, problems.swing(days=31 * times, **terms)).value.block_until_ready()
        seconds.append(time.perf_counter() - start)
    for name, short, long in zip(("first call", "warm"), seconds[:2], seconds[2:], strict=True):
        rows.append([f"Swing: time for 310 days over 31, {name}", f"{long / short:.1f}", ""])
    for volatility, fee in ((0.2, 0.01291), (0.3, 0.02933)):
        product = functools.partial(problems.withdrawal_guarantee, volatility=volatility)
        problem = method(key, product(fee=fee)).contract.problem(0)
        risk, truth = (
            rmjax.estimate(key, problem, level=0.995),
            grids.guarantee(volatility, fee, 0.995),
        )
        name = f"Guarantee, volatility {volatility}"
        rows.append(
            [f"{name}: VaR at 99.5% after a year", f"{risk.value_at_risk:.2f}", f"{truth[1]:.2f}"]
        )
        found = rmjax.fair_fee(key, lambda fee, product=product: product(fee=fee), 100.0).value
        other = grids.guarantee(volatility, fee - 1e-4)[0]
        fair = fee - 1e-4 * (100 - truth[0]) / (other - truth[0])
        rows.append([f"{name}: fair fee", f"{found:.3%}", f"{fair:.3%}"])
    delta = jax.grad(lambda x: method(key, problems.swing(forward=x)).value)(20.0)
    below, above = (grids.swing(31, 140, 200, x) for x in (19.98, 20.02))
    rows.append(["Swing: delta", f"{delta:.2f}", f"{(above - below) / 0.04:.2f}"])
    return rows


def run() -> tuple[dict[str, Any], str]:
    rows = [["Product", "Value", "Standard error", "Upper bound", "Grid", "Shortfall", "Seconds"]]
    figures = {}
    for name, (_, by_grid) in PRODUCTS.items():
        start = time.perf_counter()
        value, error, upper = json.loads(
            subprocess.check_output([sys.executable, "-m", __name__, name])
        )
        seconds, best = time.perf_counter() - start, by_grid() if by_grid else upper
        figures[name] = {"value": value, "best": best, "seconds": seconds}
        cells = f"{value:,.3f}", f"{error:.3f}", f"{upper:,.3f}", f"{best:,.3f}" * bool(by_grid)
        rows.append([name, *cells, f"{1 - value / best:.2%}", f"{seconds:.1f}"])
    tables = (rmjax.format_table(x, "markdown") for x in (rows, _further()))
    return {"ratio": None, "products": figures}, "\n\n".join(x.rstrip() for x in tables) + "\n"


if __name__ == "__main__":
    policy = rmjax.best_policy()(jax.random.key(0), PRODUCTS[sys.argv[1]][0]())
    print(json.dumps([float(x) for x in (policy.value, policy.standard_error, policy.upper.value)]))
