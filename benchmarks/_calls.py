"""The calls that `waits.py` times. As a script, this makes one with whichever rmjax it finds."""

import inspect
import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

START = time.perf_counter()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import rmjax  # noqa: E402

Call = Callable[[jax.Array, int], Any]


def collar() -> rmjax.Problem:
    """A basket of three stocks with a bought put and a sold call, a year before they expire."""
    volatilities, weights = np.array([0.15, 0.22, 0.3]), np.array([0.5, 0.3, 0.2])
    root = np.linalg.cholesky([[1, 0.6, 0.3], [0.6, 1, 0.4], [0.3, 0.4, 1]])

    def year(prices: jax.Array, drift: float, z: jax.Array) -> jax.Array:
        return prices * jnp.exp(drift - volatilities**2 / 2 + volatilities * (root @ z))

    def loss(prices: jax.Array, z: jax.Array) -> jax.Array:
        basket = weights @ year(prices, 0.02, z)
        return 100 - jnp.exp(-0.04) * jnp.clip(basket, 90, 120)

    return rmjax.Problem(lambda z: year(100.0, 0.06, z), loss, (3,), (3,))


def withdrawals() -> rmjax.Problem:
    """Twenty years of guaranteed withdrawals from a fund, with moving rates and mortality."""

    def year(state: dict, z: jax.Array) -> tuple[dict, jax.Array]:
        growth = state["rate"] - 0.02 + 0.14 * (0.2 * z[0] + 0.98 * z[1])
        fund = state["fund"] * jnp.exp(growth) - 5
        weight = state["weight"] * jnp.exp(-state["rate"] - state["hazard"])
        after = {
            "rate": 0.03 + 0.85 * (state["rate"] - 0.03) + 0.008 * z[0],
            "hazard": state["hazard"] * jnp.exp(0.09 + 0.05 * z[2]),
            "fund": jnp.maximum(fund, 0),
            "weight": weight,
        }
        return after, weight * jnp.maximum(-fund, 0)

    today = {"rate": 0.025, "hazard": 0.01, "fund": 100.0, "weight": 1.0}
    return rmjax.Problem(
        lambda z: year(today, z)[0], lambda s, z: jax.lax.scan(year, s, z)[1].sum(), (3,), (19, 3)
    )


def legs(prices: jax.Array, z: jax.Array) -> jax.Array:
    """A put on each of the collar's stocks."""
    return jnp.maximum(100 - prices * jnp.exp(0.2 * z - 0.02), 0)


def on_collar(make: Callable[[int], Any]) -> Call:
    return lambda key, size: make(size)(key, collar())


def by_budget(name: str) -> Call:
    return on_collar(lambda size: getattr(rmjax, name)(budget=size))


def after_estimate(name: str, size_name: str) -> Call:
    def call(key: jax.Array, size: int) -> Any:
        risk = rmjax.estimate(key, problem := collar(), budget=10_000)
        return vars(getattr(rmjax, name)(key, problem, risk, **{size_name: size}))

    return call


def staged(name: str) -> Call:
    def make(size: int) -> Any:
        inner = {"inner": 100} if name == "two_stage" else {}
        return getattr(rmjax, name)(rmjax.proxies.polynomial(), outer=size // 20, pilot=10, **inner)

    return on_collar(make)


def regression(name: str, fit: str) -> Call:
    return on_collar(lambda n: getattr(rmjax, name)(getattr(rmjax.proxies, fit)(), samples=n))


def on_contract(name: str, contract: str, **settings: float) -> Call:
    def call(key: jax.Array, size: int) -> Any:
        method = getattr(rmjax, name)(paths=size, training=size // 4, **settings)
        return method(key, getattr(rmjax.problems, contract)())

    return call


def under_jit(key: jax.Array, size: int) -> jax.Array:
    return rmjax.estimate(key, collar(), budget=size).capital


def annuities(key: jax.Array, size: int) -> Any:
    return rmjax.annuities.monte_carlo(key, rmjax.annuities.synthetic(key, size))


BUDGETS, SAMPLES, PATHS = (10**4, 10**6), (10**4, 10**5), (2**14, 2**18)
RIVALS = "jackknife", "multilevel", "sequential", "screened"
SMOOTHERS = "now_kernel", "now_neighbours", "now_adaptive"
MARGIN = {"threshold": 0.0, "margin_period": 10 / 250}
CALLS: dict[str, tuple[Call, tuple[int, int]]] = {
    "estimate": (lambda key, n: rmjax.estimate(key, collar(), budget=n), BUDGETS),
    "estimate, 20 years": (lambda key, n: rmjax.estimate(key, withdrawals(), budget=n), BUDGETS),
    "estimate, under jit": (jax.jit(under_jit, static_argnums=1), BUDGETS),
    "estimate_book": (lambda key, n: rmjax.estimate_book(key, collar(), legs, budget=n), BUDGETS),
    "estimate and verify": (after_estimate("verify", "samples"), BUDGETS),
    "estimate and explain": (after_estimate("explain", "budget"), (10**5, 10**6)),
    "estimate and validate": (after_estimate("validate", "budget"), (10**5, 10**6)),
    "nested": (on_collar(lambda n: rmjax.nested(outer=n // 100, inner=100)), BUDGETS),
    **{name: (by_budget(name), BUDGETS) for name in RIVALS},
    **{name: (by_budget(name), SAMPLES) for name in SMOOTHERS},
    **{name: (staged(name), BUDGETS) for name in ("single_stage", "two_stage")},
    "regress_now, polynomial": (regression("regress_now", "polynomial"), BUDGETS),
    "regress_now, mlp": (regression("regress_now", "mlp"), SAMPLES),
    "regress_later, ldr": (regression("regress_later", "ldr"), SAMPLES),
    "regress_later, relu": (regression("regress_later", "relu"), SAMPLES),
    "early_exercise": (on_contract("early_exercise", "bermudan_put"), PATHS),
    "exposure": (on_contract("exposure", "swap"), PATHS),
    "exposure, margin period": (on_contract("exposure", "swap", **MARGIN), PATHS),
    "future_capital": (on_contract("future_capital", "swap"), (2**14, 2**16)),
    "best_policy": (lambda key, n: rmjax.best_policy(paths=n)(key, rmjax.problems.swing()), PATHS),
    "annuities.monte_carlo": (annuities, (100, 10**5)),
}


def timed(call: Call, size: int) -> dict[str, Any]:
    """The first call from before the imports, and a second one with another key."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    jax.block_until_ready(call(jax.random.key(0), size))
    programs, first = sum(x.endswith("compile_duration") for x in events), time.perf_counter()
    jax.block_until_ready(call(jax.random.key(1), size))
    return {"first": first - START, "again": time.perf_counter() - first, "programs": programs}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = timed(CALLS[sys.argv[1]][0], int(sys.argv[2]))
    print(json.dumps(found | {"package": inspect.getfile(rmjax)}))
