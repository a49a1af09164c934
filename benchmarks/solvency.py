"""The solvency capital and its explanation, on models whose conditional values have formulas.

The truth comes from each formula alone, by NumPy and SciPy: VaRs on Sobol points, Shapley's shares
by listing every order of the factors, and the ruin scenario by constrained minimisation.
"""

import argparse
import itertools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
from jax.scipy.special import ndtr

import rmjax
from paper_figs._pages import refresh

LEVEL, _WIDER = 0.995, 1.5


class Model(NamedTuple):
    """`make(1)` is the problem under real-world drifts, and `make(0)` has today's value as mean."""

    make: Callable[[float], rmjax.Problem]
    factors: dict[str, list[int]]


def black_put(forward: Any, strike: Any, deviation: Any) -> Any:
    d = jnp.log(forward / strike) / deviation + deviation / 2
    return strike * ndtr(deviation - d) - forward * ndtr(-d)


def grown(price: Any, deviation: Any, z: Any) -> Any:
    return price * jnp.exp(deviation * z - deviation**2 / 2)


def guarantee(real: float) -> rmjax.Problem:
    """A ten-year guarantee on a fund, under equity, rates, mortality and lapses."""

    def outer(z: Any) -> Any:
        rate = 0.02 + 0.008 * (0.3 * z[0] + 0.91**0.5 * z[1]) + 0.003 * z[2]
        fund = grown(100 * jnp.exp(0.04 * real), 0.18, z[0])
        return jnp.stack([fund, rate, grown(0.01, 0.15, z[3]), grown(0.04, 0.3, z[4])])

    def scaled(state: Any, put: Any) -> Any:
        return jnp.exp(-9 * (state[1] + state[2] + state[3])) * put

    def forward(state: Any) -> Any:
        return state[0] * jnp.exp(9 * state[1])

    return rmjax.Problem(
        outer,
        lambda s, z: scaled(s, jnp.maximum(110 - grown(forward(s), 0.5, z.sum() / 3), 0)),
        5,
        9,
        exact=lambda s: scaled(s, black_put(forward(s), 110, 0.5)),
    )


def straddle(real: float) -> rmjax.Problem:
    """A sold straddle under a moving volatility, whose tail has two parts."""
    return rmjax.Problem(
        lambda z: jnp.stack(
            [grown(100 * jnp.exp(-0.03 * real), 0.2, z[0]), grown(0.25, 0.2, z[1])]
        ),
        lambda s, z: jnp.abs(grown(s[0], s[1], z[0]) - 110),
        2,
        1,
        exact=lambda s: 2 * black_put(s[0], 110, s[1]) + s[0] - 110,
    )


def annuities(real: float) -> rmjax.Problem:
    """Pensions backed by credit, on monthly steps of a rate, a spread and a mortality trend."""
    years, loadings = np.arange(1.0, 31), np.array([[8, 0, 0], [-3, 5, 0], [0, 0, 2]]) / 1e3

    def outer(z: Any) -> Any:
        rate, spread, trend = loadings @ z.sum(0) / 12**0.5
        return {
            "rate": 0.025 + rate,
            "spread": 0.012 * jnp.exp(60 * spread - 0.1 * real),
            "trend": 0.01 + trend,
        }

    def loss(s: Any, shock: Any) -> Any:
        alive = jnp.exp(-jnp.cumsum(0.012 * jnp.exp((0.09 - 3 * s["trend"]) * years)))
        bonds = 1_900 * jnp.exp(-7 * (s["rate"] + s["spread"]))
        return 100 * jnp.sum(alive * jnp.exp(-s["rate"] * years) * shock) - bonds

    def inner(s: Any, z: Any) -> Any:
        return loss(s, jnp.cumprod(grown(1, 0.02, z)))

    return rmjax.Problem(outer, inner, (12, 3), 30, exact=lambda s: loss(s, 1))


def claims(real: float) -> rmjax.Problem:
    """A stop-loss cover on claims with inflation and a skewed frequency, and a currency digital."""

    def outer(z: Any) -> Any:
        level = (
            100
            * jnp.exp(0.05 * z[0] + 0.02 * real)
            * (1 + 0.1 * jnp.sinh(0.6 * z[1]) ** 2 + 0.08 * z[1])
        )
        return jnp.stack([level, grown(1, 0.1, 0.4 * z[0] + 0.84**0.5 * z[2])])

    def inner(s: Any, z: Any) -> Any:
        cover = jnp.maximum(grown(s[0], 0.15, z[0]) - 110, 0)
        return s[1] * cover + 30 * (grown(s[1], 0.1, z[1]) > 1.15)

    def exact(s: Any) -> Any:
        cover = black_put(s[0], 110, 0.15) + s[0] - 110
        return s[1] * cover + 30 * ndtr(jnp.log(s[1] / 1.15) / 0.1 - 0.05)

    return rmjax.Problem(outer, inner, 3, 2, exact=exact)


def mortgages(real: float) -> rmjax.Problem:
    """Guarantees of three vintages of loans, which pay if a borrower defaults on a fallen house."""
    loans, cushions = np.array([0.7, 0.85, 1.0]), np.array([2.0, 1.7, 1.4])

    def outer(z: Any) -> Any:
        houses = grown(jnp.exp(0.03 * real), 0.12, z[0])
        jobs = 0.35 * (0.8 * z[1] - 0.6 * z[0]) + 0.15 * jnp.tanh(2 * z[2])
        return jnp.stack([houses, jobs, grown(0.9, 0.05, z[3])])

    def inner(s: Any, z: Any) -> Any:
        shortfalls = jnp.maximum(loans - grown(s[0] * s[2], 0.25, z[0]), 0)
        return 100 * jnp.sum(shortfalls * (z[1:] + s[1] > cushions))

    def exact(s: Any) -> Any:
        return 100 * jnp.sum(black_put(s[0] * s[2], loans, 0.25) * ndtr(s[1] - cushions))

    return rmjax.Problem(outer, inner, 4, 4, exact=exact)


_BY_COLUMN = {x: list(range(i, 36, 3)) for i, x in enumerate(["rates", "credit", "longevity"])}
MODELS = {
    "guarantee": Model(guarantee, {"equity": [0], "rates": [1, 2], "mortality": [3], "lapse": [4]}),
    "straddle": Model(straddle, {"equity": [0], "volatility": [1]}),
    "annuities": Model(annuities, _BY_COLUMN),
    "claims": Model(claims, {"inflation": [0], "frequency": [1], "currency": [2]}),
    "mortgages": Model(mortgages, {"houses": [0], "jobs": [1, 2], "recovery": [3]}),
}


def truth(model: Model) -> dict[str, Any]:
    """The solvency capital and its error, the standalone figures, the shares and the ruin."""
    shape = model.make(1).outer_shape
    size, steps = shape[-1], int(np.prod(shape[:-1]))  # a path enters only by its columns' sums

    def formula(problem: rmjax.Problem) -> Callable[[np.ndarray], np.ndarray]:
        def one(z: Any) -> Any:
            return problem.exact(problem.outer(jnp.broadcast_to(z / steps**0.5, shape)))

        on_rows = jax.jit(jax.vmap(one))
        return lambda z: np.asarray(on_rows(z), float)

    def normals(seed: int) -> np.ndarray:
        return scipy.special.ndtri(scipy.stats.qmc.Sobol(size, rng=seed).random(2**21) + 2**-31)

    def quantile(z: np.ndarray, moving: np.ndarray) -> float:
        """On wider drivers, weighted back, of which more lie in the tail."""
        ratios = _WIDER**size * np.exp((1 - _WIDER**2) * np.sum(z**2, axis=1) / 2)
        values = value(_WIDER * z * moving)
        order = np.argsort(-values)
        return values[order[np.searchsorted(np.cumsum(ratios[order]), (1 - LEVEL) * len(z))]]

    with jax.enable_x64(True):
        value, z, names, var = formula(model.make(1)), normals(0), list(model.factors), {}
        for count in range(len(names)):
            for some in itertools.combinations(names, count):
                moving = np.isin(np.arange(size), [i for x in some for i in model.factors[x]])
                var[frozenset(some)] = quantile(z, moving)
        wholes = [quantile(normals(seed), np.ones(size)) for seed in range(1, 9)]
        var[frozenset(names)] = whole = np.mean(wholes)
        edge = {"type": "eq", "fun": lambda x: value(x[None])[0] / whole - 1}
        starts = z[value(z) >= whole][:20]
        ends = [scipy.optimize.minimize(lambda x: x @ x, x, constraints=edge) for x in starts]
        base, today = var[frozenset()], formula(model.make(0))(z).mean()
    ruin = min((x for x in ends if x.success), key=lambda x: x.fun).x

    def added(order: tuple[str, ...], name: str) -> float:
        before = frozenset(order[: order.index(name)])
        return var[before | {name}] - var[before]

    return {
        "capital": whole - today,
        "standalone": [var[frozenset([x])] - base for x in names],
        "shares": [np.mean([added(y, x) for y in itertools.permutations(names)]) for x in names],
        "ruin": np.tile(ruin, steps) / steps**0.5,
        "error": scipy.stats.sem(wholes),
    }


def scores(name: str, runs: int) -> list[str]:
    model, true, rows = MODELS[name], truth(MODELS[name]), []
    problem, today = model.make(1), model.make(0)
    for first, second in (
        jax.random.split(key) for key in jax.random.split(jax.random.key(1), runs)
    ):
        risk = rmjax.estimate(first, problem, level=LEVEL, today=today)
        start = time.perf_counter()
        why = rmjax.explain(second, problem, risk, factors=model.factors)
        found = {
            "capital": ([risk.solvency_capital], [risk.standard_errors["solvency_capital"]]),
            "standalone": np.array([*why.standalone.values()]).T,
            "shares": np.array([*why.shares.values()]).T,
            "ruin": why.ruins[0][:2],
        }
        row = {"seconds": time.perf_counter() - start}
        for figure, (value, error) in found.items():
            misses = np.abs(np.ravel(value) - true[figure])
            own = true["error"] * (figure == "capital")
            row[figure] = misses.max() * (1 if figure == "ruin" else 100 / true["capital"])
            row[f"{figure} covered"] = np.mean(misses <= 2 * np.hypot(np.ravel(error), own))
        print(name, {k: float(f"{x:.2g}") for k, x in row.items()}, file=sys.stderr)
        rows.append(row)
    covered = {figure: np.mean([x[f"{figure} covered"] for x in rows]) for figure in found}
    cells = [f"{max(x[figure] for x in rows):.2g} ({covered[figure]:.0%})" for figure in found]
    return [name, *cells, f"{np.median([x['seconds'] for x in rows]):.2g}"]


def table(models: list[str], runs: int) -> str:
    header = ["Model", "Solvency capital", "Standalone", "Shares", "Ruin", "Seconds"]
    rows = [header, *(scores(name, runs) for name in models)]
    return rmjax.format_table(rows, "markdown", left=(0,))


def run() -> tuple[dict[str, None], str]:
    return {"ratio": None}, table(["straddle"], 3)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvency", description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), metavar="MODEL")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--page", type=Path, help="a Markdown file whose table to rewrite")
    options = parser.parse_args()
    print(text := table(options.models, options.runs))
    if options.page:
        refresh(options.page, "explained", text)


if __name__ == "__main__":
    main()
