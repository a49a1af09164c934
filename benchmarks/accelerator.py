"""`estimate`, a book, a contract and each paper's method, against known answers on any device.

They run in one process on the device that JAX finds, and if that is no CPU, in another on the CPU.
A miss is allowed five standard errors, or for a method that has none, a stated share of the answer.
"""

import json
import os
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax
from rmjax import annuities, proxies

from . import bermudan_put, own_network
from ._processes import ROOT

# All but the contract and the annuities are one call on a normal price, so they have one answer.
SHORTFALL = own_network.truth()["expected_shortfall"]
ERRORS, SHARE = 5, 0.03


class Answer(NamedTuple):
    found: Any
    known: Any
    allowed: Any
    evaluations: int = 0


def of_risk(risk: rmjax.Risk) -> Answer:
    errors = risk.standard_errors
    allowed = ERRORS * errors["expected_shortfall"] if errors else SHARE * SHORTFALL
    return Answer(risk.expected_shortfall, SHORTFALL, allowed, risk.evaluations)


def on_basket(estimator: rmjax.Estimator) -> Callable[[PRNGKeyArray], Answer]:
    return lambda key: of_risk(estimator(key, rmjax.problems.get("basket")))


def on_path() -> rmjax.Problem:
    """The same call, on a price whose twelve monthly moves are the state."""
    return rmjax.Problem(
        lambda z: 20 * z / 12**0.5,
        lambda x, z: jnp.maximum(x.sum() + 20 * z[0] - 10, 0),
        (12, 1),
        1,
    )


def book(key: PRNGKeyArray) -> Answer:
    """By parity, the call is a put and a forward."""

    def positions(moves: jax.Array, z: jax.Array) -> jax.Array:
        return jnp.stack([jnp.maximum(10 - moves.sum() - 20 * z[0], 0), moves.sum() - 10])

    return of_risk(rmjax.estimate_book(key, on_path(), positions).risk())


def contract(key: PRNGKeyArray) -> Answer:
    """The lower bound lacks up to a thousandth of the price, and the known one has four digits."""
    price, known = rmjax.early_exercise()(key, rmjax.problems.bermudan_put()), bermudan_put.TRUTH
    return Answer(price.lower, known, ERRORS * price.standard_errors["lower"] + 1e-3 * known)


def importance(key: PRNGKeyArray) -> Answer:
    shift = rmjax.monotone_shift(np.ones(12), 0.99).reshape(12, 1)
    regression = rmjax.regress_now(proxies.mlp(epochs=30), samples=2**18)
    return of_risk(rmjax.importance_sampled(regression, shift)(key, on_path()))


def metamodel(key: PRNGKeyArray) -> Answer:
    stages = rmjax.two_stage(proxies.lstm(epochs=2), outer=2**16, pilot=10, inner=1_000)
    return of_risk(stages(key, on_path()))


def interpolation(key: PRNGKeyArray) -> Answer:
    """Death benefits alone have a closed form. The paper's network misses by up to 5%."""
    portfolio = annuities.synthetic(jax.random.key(0), 20_000)
    portfolio = portfolio[np.flatnonzero(np.asarray(portfolio.rider) == 0)]
    found = annuities.interpolate(key, portfolio, "network", greeks=(), tolerance=1)
    known = np.sum(annuities.gmdb_value(portfolio), dtype=float)
    return Answer(found.totals["value"], known, 0.05 * known)


CHECKS: dict[str, Callable[[PRNGKeyArray], Answer]] = {
    "estimate": on_basket(lambda key, problem: rmjax.estimate(key, problem, budget=2**29)),
    "estimate, 10,000": on_basket(lambda key, problem: rmjax.estimate(key, problem, budget=10_000)),
    "book": book,
    "Bermudan put": contract,
    "martingales, ReLU": on_basket(rmjax.regress_later(proxies.relu(), samples=2**14)),
    "martingales, LDR": on_basket(
        rmjax.regress_later(proxies.ldr(rank=1, degree=8), samples=2**14)
    ),
    "differential": on_basket(
        rmjax.regress_now(proxies.differential(proxies.mlp()), samples=2**15)
    ),
    "importance": importance,
    "metamodels": metamodel,
    "interpolation": interpolation,
}


def measured(check: Callable[[PRNGKeyArray], Answer]) -> dict[str, Any]:
    """A first call and a warm one, with different keys. The worse of their misses counts."""
    answers, seconds = [], []
    try:
        for seed in range(2):
            start = time.perf_counter()
            answers.append(Answer(*map(float, check(jax.random.key(seed)))))
            seconds.append(time.perf_counter() - start)
    except Exception as error:  # one failure on a new device should hide no other
        traceback.print_exc()
        return {"passed": False, "error": type(error).__name__}
    misses = [abs(x.found - x.known) / x.allowed for x in answers]
    record = answers[int(np.argmax(misses))]._asdict() | {"first": seconds[0], "warm": seconds[1]}
    return record | {"passed": bool(np.max(misses) <= 1 and np.isfinite(record["allowed"]))}


def in_process(**settings: str) -> dict[str, Any]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | settings
    command = [sys.executable, "-m", __name__]
    done = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise RuntimeError(f"its process ended with status {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


def table(device: dict[str, Any], cpu: dict[str, Any]) -> str:
    header = "Check,Passed,Found,Known,Allowed,First s,Warm s,Evaluations a second,CPU s,Speed-up"
    rows = [header.split(",")]
    for name, x in device.items():
        cells = [x.get("error", "yes" if x["passed"] else "NO")]
        if "error" not in x:
            cells += [f"{x['found']:.6g}", f"{x['known']:.6g}", f"{x['allowed']:.2g}"]
            cells += [f"{x['first']:.1f}", f"{x['warm']:.2f}"]
            cells += [f"{x['evaluations'] / x['warm']:.2g}" if x["evaluations"] else ""]
            if warm := cpu[name].get("warm"):
                cells += [f"{warm:.2f}", f"{warm / x['warm']:.1f}"]
        rows.append([name, *cells] + [""] * (len(rows[0]) - 1 - len(cells)))
    return rmjax.format_table([row[: -2 if cpu is device else None] for row in rows], "markdown")


def run() -> tuple[dict[str, Any], str]:
    device = in_process()
    cpu = device if device["platform"] == "cpu" else in_process(JAX_PLATFORMS="cpu")
    text = table(device["checks"], cpu["checks"])
    checks = [*device["checks"].items(), *cpu["checks"].items()]
    if failed := sorted({name for name, x in checks if not x["passed"]}):
        raise RuntimeError(f"these checks failed: {'; '.join(failed)}\n\n{text}")
    return {"ratio": None, "checks": device["checks"], "cpu": cpu["checks"]}, text


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {}
    for name, check in CHECKS.items():
        print(f"accelerator: {name}, on the {jax.default_backend().upper()}", file=sys.stderr)
        found[name] = measured(check)
    print(json.dumps({"platform": jax.default_backend(), "checks": found}))
