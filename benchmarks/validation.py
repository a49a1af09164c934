"""How often `rmjax.validate` passes the default's proxy, and that proxy made 3% too low.

`python -m benchmarks.validation` makes the rows of the manual's table. `--help` has the options.
"""

import argparse
import collections
import dataclasses
import time
import warnings

import jax
from jaxtyping import PRNGKeyArray

import rmjax
from paper_figs.products.tables import problem

MODELS = (
    *("with-profits", "dynamic-lapses", "loan-book", "conditional-indexation", "strangles"),
    *("hedged-puts", "power-plant", "accumulator", "stochastic-volatility", "hedged", "asian"),
    *("several-tails", "swaptions"),
)
OUTCOMES = "passed", "undecided", "failed"
HEADER = (
    "| Model | Default | 3% too low | Largest error | Evaluations | First estimate, s | First, s"
    " | Warm, s |\n|---|--:|--:|--:|--:|--:|--:|--:|"
)


def understated(risk: rmjax.Risk) -> rmjax.Risk:
    """The proxy with its capital 3% smaller. The mean and the reported figures stay right."""
    value, mean = risk.conditional_value, risk.mean
    assert value is not None
    return dataclasses.replace(risk, conditional_value=lambda z: mean + 0.97 * (value(z) - mean))


def behind_numpy(made: rmjax.Problem) -> rmjax.Problem:
    """The same model as one that JAX cannot see into."""
    outer, inner = (jax.jit(jax.vmap(function)) for function in (made.outer, made.inner))
    return rmjax.Problem.from_numpy(
        lambda z: jax.device_get(outer(z)),
        lambda states, z: jax.device_get(inner(states, z)),
        made.outer_shape,
        made.inner_shape,
    )


def row(key: PRNGKeyArray, model: str, runs: int, numpy: bool, budget: int | None) -> list[str]:
    """Odd runs take the solvency capital at 99.5%, and even ones the capital at 99%."""
    made, seconds, errors = behind_numpy(problem(model)) if numpy else problem(model), [], []
    counts, spent = collections.Counter[tuple[bool, str]](), 0
    for number, keys in enumerate(jax.random.split(key, (runs, 3))):
        start = time.perf_counter()
        level = (0.99, 0.995)[number % 2]
        risk = jax.block_until_ready(rmjax.estimate(keys[0], made, level=level, budget=budget))
        risk = dataclasses.replace(risk, today=risk.mean if number % 2 else None)
        middle = time.perf_counter()
        check = rmjax.validate(keys[1], made, risk)
        seconds.append((middle - start, time.perf_counter() - middle))
        errors.append(abs(check.criteria["capital"].value))
        low = rmjax.validate(keys[2], made, understated(risk))
        counts.update([(False, check.outcome), (True, low.outcome)])
        spent += (check.evaluations + low.evaluations) // (2 * runs)
    tallies = [" / ".join(str(counts[low, x]) for x in OUTCOMES) for low in (False, True)]
    times = *seconds[0], sum(later for _, later in seconds[1:]) / max(runs - 1, 1)
    return [model, *tallies, f"{max(errors):.2%}", f"{spent:,}", *(f"{x:.1f}" for x in times)]


def line(model: str, runs: int, numpy: bool = False, budget: int | None = None) -> str:
    key = jax.random.key(int.from_bytes(model.encode()) % 2**31)
    with warnings.catch_warnings(action="ignore"):
        return f"| {' | '.join(row(key, model, runs, numpy, budget))} |"


def run() -> tuple[dict[str, None], str]:
    return {"ratio": None}, "\n".join([HEADER, *(line(model, 2) for model in MODELS[:3])])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", default=MODELS)
    parser.add_argument("--runs", type=int, default=2, help="of each model")
    parser.add_argument("--numpy", action="store_true", help="make each a NumPy model")
    parser.add_argument("--budget", type=int, help="of each estimate")
    options = parser.parse_args()
    print(HEADER)
    for model in options.models:
        print(line(model, options.runs, options.numpy, options.budget), flush=True)


if __name__ == "__main__":
    main()
