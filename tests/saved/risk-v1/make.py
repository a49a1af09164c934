"""Write fixtures for the first format of a risk. Those that exist must never change."""

import dataclasses
import json
from pathlib import Path

import jax

import rmjax

PROBLEM = rmjax.Problem.from_numpy(
    lambda z: {"price": 100 + 10 * z[:, 0]}, lambda x, z: 100 - x["price"] + z[:, 0], 1, 1
)


def estimated(key, problem):
    plan = dataclasses.replace(rmjax.engine.plan_for(problem, 600), pool=2**13)
    return rmjax.estimate(key, problem, plan=plan, levels=[0.995], today=1.0)


LINE = rmjax.regress_now(rmjax.proxies.polynomial(degree=1), samples=500, outer=2_048)
ESTIMATORS = {"estimate": estimated, "regression": LINE, "repeated": rmjax.repeat(LINE, 2)}

if __name__ == "__main__":
    for name, estimator in ESTIMATORS.items():
        path = Path(__file__).with_name(f"{name}.rmjax")
        if not path.exists():
            rmjax.save(path, risk := estimator(jax.random.key(0), PROBLEM))
            record = {"capital": float(risk.capital), "value": float(risk.conditional_value([1.0]))}
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")
