"""Equinox and Flax modules as fits on the basket, and the errors of `rmjax.estimate` with them.

`python -m benchmarks.own_network` makes the rows of the manual's table. `--help` has the options.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import stats

import rmjax
from rmjax import proxies

ROWS, FITS, BUDGET, LEVEL = 4_096, 5, 10_000, 0.99
HEADER = (
    "| Fit | Plain RMSE | Differential RMSE | Mean | VaR | ES | Capital | RMSE of the capital |"
    " Its standard error |\n|---|--:|--:|--:|--:|--:|--:|--:|--:|"
)


def equinox(key: PRNGKeyArray, inputs: int) -> Any:
    return eqx.nn.MLP(inputs, "scalar", 64, 2, jax.nn.softplus, key=key)


def flax_nnx(key: PRNGKeyArray, inputs: int) -> Any:
    from flax import nnx

    rngs, sizes = nnx.Rngs(key), ((inputs, 64), (64, 64), (64, 1))
    first, second, last = (nnx.Linear(*size, rngs=rngs) for size in sizes)
    return nnx.Sequential(first, jax.nn.softplus, second, jax.nn.softplus, last)


def flax_linen(key: PRNGKeyArray, inputs: int) -> Any:
    from flax.linen import Dense, Sequential

    return Sequential([Dense(64), jax.nn.softplus, Dense(64), jax.nn.softplus, Dense(1)])


def first_stock(key: PRNGKeyArray, sample: rmjax.Sample) -> Callable[[jax.Array], jax.Array]:
    """A poor fit, and a plain function: a line in one of the seven stocks."""
    slope, level = np.polyfit(sample.x[:, 0], sample.y, 1)
    return lambda x: level + slope * x[0]


MODULES = {"equinox": equinox, "flax-nnx": flax_nnx, "flax-linen": flax_linen}
ESTIMATED = {name: proxies.differential(proxies.network(x)) for name, x in MODULES.items()}
ESTIMATED |= {"equinox-plain": proxies.network(equinox), "first-stock": first_stock}


def truth() -> dict[str, float]:
    """The basket is normal with a deviation of 20 a year, and the call's value rises with it."""

    def value(z: float) -> float:
        return 20 * ((z - 0.5) * stats.norm.cdf(z - 0.5) + stats.norm.pdf(z - 0.5))

    mean, edge = stats.norm.expect(value), stats.norm.ppf(LEVEL)
    shortfall = stats.norm.expect(value, lb=edge, conditional=True)
    figures = {"mean": mean, "value_at_risk": value(edge), "expected_shortfall": shortfall}
    return figures | {"capital": shortfall - mean}


def fit_errors(key: PRNGKeyArray, problem: rmjax.Problem, make: Callable[..., Any]) -> np.ndarray:
    """The plain and the differential fit's RMSE in fresh states, from the same rows."""
    rows, start, fresh = jax.random.split(key, 3)
    sample = rmjax.simulate(rows, problem, ROWS, derivatives=True)
    x, plain = rmjax.simulate(fresh, problem, ROWS).x, proxies.network(make)
    found = [rmjax.batch_map(fit(start, sample), x) for fit in (plain, proxies.differential(plain))]
    return np.mean((np.array(found) - rmjax.batch_map(problem.exact, x)[None]) ** 2, axis=1) ** 0.5


def line(name: str, runs: int) -> str:
    problem, true = rmjax.problems.get("basket"), truth()
    first, second = jax.random.split(jax.random.key(int.from_bytes(name.encode()) % 2**31))
    cells = [name, "", ""]
    with warnings.catch_warnings(action="ignore"):
        if name in MODULES:
            errors = [fit_errors(x, problem, MODULES[name]) for x in jax.random.split(first, FITS)]
            cells[1:] = (f"{x:.2f}" for x in np.mean(errors, axis=0))
        settings = {"budget": BUDGET, "level": LEVEL, "fit": ESTIMATED[name]}
        risks = [rmjax.estimate(x, problem, **settings) for x in jax.random.split(second, runs)]
    misses = np.array([[getattr(risk, x) - true[x] for x in true] for risk in risks])
    errors = np.array([[risk.standard_errors[x] for x in true] for risk in risks])
    cells += [f"{x:.0%}" for x in np.mean(np.abs(misses) <= 2 * errors, axis=0)]
    cells += [f"{np.mean(x[:, -1] ** 2) ** 0.5 / true['capital']:.2%}" for x in (misses, errors)]
    return f"| {' | '.join(cells)} |"


def run() -> tuple[dict[str, None], str]:
    return {"ratio": None}, "\n".join([HEADER, *(line(name, 5) for name in ESTIMATED)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.own_network", description=__doc__)
    parser.add_argument("fits", nargs="*", metavar="FIT", help=f"any of: {', '.join(ESTIMATED)}")
    parser.add_argument("--runs", type=int, default=50, help="of rmjax.estimate with each fit")
    options = parser.parse_args()
    if unknown := set(options.fits) - set(ESTIMATED):
        parser.error(f"unknown fit {unknown.pop()!r}")
    print(HEADER)
    for name in options.fits or ESTIMATED:
        print(line(name, options.runs), flush=True)


if __name__ == "__main__":
    main()
