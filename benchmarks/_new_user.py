"""A new user's first calls, timed. Run as a script, it uses whichever rmjax Python finds."""

import inspect
import json
import statistics
import sys
import time
import warnings

START = time.perf_counter()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import rmjax  # noqa: E402


def collar(strike: float) -> rmjax.Problem:
    """A basket of three stocks with a bought put and a sold call, a year before they expire."""
    volatilities, weights = np.array([0.15, 0.22, 0.3]), np.array([0.5, 0.3, 0.2])
    root = np.linalg.cholesky([[1, 0.6, 0.3], [0.6, 1, 0.4], [0.3, 0.4, 1]])

    def year(prices: jax.Array, drift: float, z: jax.Array) -> jax.Array:
        return prices * jnp.exp(drift - volatilities**2 / 2 + volatilities * (root @ z))

    def loss(prices: jax.Array, z: jax.Array) -> jax.Array:
        basket = weights @ year(prices, 0.02, z)
        return 100 - jnp.exp(-0.04) * jnp.clip(basket, 90 * strike, 120)

    return rmjax.Problem(lambda z: year(100.0, 0.06, z), loss, (3,), (3,))


def withdrawals(strike: float) -> rmjax.Problem:
    """Twenty years of guaranteed withdrawals from a fund, with moving rates and mortality."""

    def year(state: dict, z: jax.Array) -> tuple[dict, jax.Array]:
        growth = state["rate"] - 0.02 + 0.14 * (0.2 * z[0] + 0.98 * z[1])
        fund = state["fund"] * jnp.exp(growth) - 5 * strike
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


def other(problem: rmjax.Problem) -> rmjax.Problem:
    """A model of the same shapes, both of whose functions are new."""

    def loss(state: jax.Array, z: jax.Array) -> jax.Array:
        return jnp.logaddexp(0, problem.inner(state, -z))

    shapes = problem.outer_shape, problem.inner_shape
    return rmjax.Problem(lambda z: problem.outer(-z), loss, *shapes)


def steps(model: str, kind: str = "") -> dict[str, dict[str, float]]:
    make, events, found = {"collar": collar, "withdrawals": withdrawals}[model], [], {}
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def call(start: float, problem: rmjax.Problem, seed: int, **size: int) -> dict[str, float]:
        def estimate(key: jax.Array) -> jax.Array:
            return rmjax.estimate(key, problem, **size).capital

        capital = float((jax.jit(estimate) if kind == "jit" else estimate)(jax.random.key(seed)))
        seconds = time.perf_counter() - start
        count = sum(name.endswith("backend_compile_duration") for name in events)
        events.clear()
        return {"seconds": seconds, "compilations": count, "capital": capital}

    if kind == "other":
        return {"another model, cached": call(START, other(make(1.0)), 0)}
    if kind:
        size = {"budget=10_000": {"budget": 10_000}, "seconds=2": {"seconds": 2}}.get(kind, {})
        return {f"first answer, {kind}": call(START, make(1.0), 0, **size)}
    found["first answer"] = call(START, problem := make(1.0), 0)
    found["another strike"] = call(time.perf_counter(), make(1.05), 0)
    warm = [call(time.perf_counter(), problem, seed) for seed in (1, 2, 3)]
    found["warm call"] = warm[-1] | {"seconds": statistics.median(x["seconds"] for x in warm)}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"package": inspect.getfile(rmjax), "steps": steps(*sys.argv[1:])}))
