"""The capital of insurance-40 (ES 99% less the mean) to a root mean square error of 1%.

Nested Monte Carlo is extrapolated. Its variance falls with the scenarios and its bias with the
inner paths, as a normal approximation gives them; the cheapest pair that reaches 1% is priced at
the speed of a smaller run. That run also checks the approximation. Errors of the others are over 20
keys.
"""

import functools

import jax
import numpy as np

import rmjax
from rmjax import proxies

from ._sides import Records, Work, use_devices

OUTER, INNER, KEYS = 10_000, 200, 20


def nested(_: Records) -> Work:
    use_devices()
    problem, keys = rmjax.problems.get("insurance-40"), jax.random.split(jax.random.key(0), 4)
    truth = float(rmjax.reference(repetitions=4)(keys[0], problem).capital)
    losses = np.asarray(LATER(keys[1], problem).losses, float)
    z = rmjax.scenarios(keys[2], problem, 1_000)
    noise = 100 * float(rmjax.inner_sample(keys[2], problem, z, inner=100).noise.mean())
    influence = np.maximum(losses - np.quantile(losses, 0.99), 0) / 0.01 - losses

    def bias(inner: np.ndarray | int) -> np.ndarray:
        return np.sqrt(1 + noise / inner / losses.var()) - 1

    inner = np.arange(10, 100_000, 10)
    room = np.maximum(0.01**2 - bias(inner) ** 2, 1e-12)
    outer = influence.var() / truth**2 / room
    best = np.argmin(inner * outer)

    def check(risk: rmjax.Risk) -> dict[str, float]:
        return {
            "reference": truth,
            "outer": outer[best],
            "inner": inner[best],
            f"error at {INNER} paths (%)": 100 * (risk.capital / truth - 1),
            "predicted (%)": 100 * bias(INNER),
        }

    jax.clear_caches()
    estimator = rmjax.nested(outer=OUTER, inner=INNER)
    return Work(
        lambda: estimator(keys[3], problem), check, scale=outer[best] * inner[best] / OUTER / INNER
    )


def ours(estimator: rmjax.Estimator, earlier: Records) -> Work:
    use_devices()
    problem, truth = rmjax.problems.get("insurance-40"), earlier["nested"]["figures"]["reference"]

    def check(_: rmjax.Risk) -> dict[str, float]:
        capitals = rmjax.repeat(estimator, KEYS)(jax.random.key(1), problem).diagnostics[
            "repetitions"
        ]
        return {"error (%)": 100 * np.mean((capitals["capital"] / truth - 1) ** 2) ** 0.5}

    return Work(lambda: estimator(jax.random.key(0), problem), check)


SMOOTH = proxies.relu(width=32, skip=True, rounded=True, iterations=150)
FIT = proxies.differential_pca(
    proxies.differential(SMOOTH, derivatives=0.3, per_input=False), components=24
)
LATER = rmjax.regress_later(FIT, samples=2_048, outer=2**15)
BASELINE = "differential regress-later"
SIDES = {
    "nested": nested,
    BASELINE: functools.partial(ours, LATER),
    "estimate, budget 1,000": functools.partial(
        ours, functools.partial(rmjax.estimate, budget=1_000)
    ),
}
PEERS = {BASELINE: ("nested",)}
