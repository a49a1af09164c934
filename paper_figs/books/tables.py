"""Errors of the capital at 99% for every mix, and the true risk at the best weights."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Table, by_row
from . import models

TAIL = 0.01
# Each position alone, and then twenty mixes with long and short holdings.
WEIGHTS = np.vstack([np.eye(50), np.random.default_rng(0).standard_normal((20, 50))])
_APART = np.arange(4, 50, 9)  # the positions that are also estimated separately

option_book = functools.cache(models.option_book)


@functools.cache
def hedge(name: str) -> models.Hedge:
    return models.HEDGES[name]()


def exact_values(key: PRNGKeyArray, model: models.Model, count: int) -> Float[np.ndarray, "n p"]:
    z = rmjax.drivers.draw(key, count, model.problem.outer_shape, drivers=rmjax.drivers.sobol)
    return np.asarray(rmjax.batch_map(lambda z: model.exact(model.problem.outer(z)), z), float)


def shortfall(losses: Float[np.ndarray, " n"]) -> float:
    beyond = int(TAIL * len(losses))
    var = np.partition(losses, -beyond - 1)[-beyond - 1]
    return var + np.mean(np.maximum(losses - var, 0)) / TAIL


def true_capitals(key: PRNGKeyArray, stocks: int, scenarios: int) -> dict[str, Any]:
    values = exact_values(key, option_book(stocks)[0], scenarios)
    return {"capital": [shortfall(losses) - losses.mean() for losses in WEIGHTS @ values.T]}


def whole_book(key: PRNGKeyArray, stocks: int, seconds: float) -> dict[str, Any]:
    problem, positions, _ = option_book(stocks)[0]
    book, took = _timed(lambda: rmjax.estimate_book(key, problem, positions, seconds=seconds))
    book.risk()  # so that compiling is not timed
    own, reading = _timed(lambda: [book.risk(weights) for weights in WEIGHTS[:50]])
    risks = own + [book.risk(weights) for weights in WEIGHTS[50:]]
    return {
        "capital": [float(risk.capital) for risk in risks],
        "error": [float(risk.standard_errors["capital"]) for risk in risks],
        "seconds": took + reading,
    }


def separately(key: PRNGKeyArray, stocks: int, seconds: float) -> dict[str, Any]:
    """`rmjax.estimate` on some of the positions, with a payoff that computes no other."""
    (whole, *_), options = option_book(stocks)
    capitals, times = [], []
    for own, index in zip(jax.random.split(key, len(_APART)), _APART, strict=True):
        option = jax.tree.map(lambda x, i=index: jax.numpy.asarray(x[i]), options)
        inner = Partial(models.Options.payoffs, option)
        problem = rmjax.Problem(whole.outer, inner, whole.outer_shape, whole.inner_shape)
        risk, took = _timed(functools.partial(rmjax.estimate, own, problem, seconds=seconds))
        capitals.append(float(risk.capital))
        times.append(took)
    return {"capital": capitals, "seconds": 50 * np.median(times)}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - start


def options(run: Run) -> Table:
    entries = {}
    for stocks in run.size((1, 50), (1,)):
        count, size = run.size(32 if stocks > 1 else 4, 2), run.size(2**19, 2**14)
        runs = run.cell(f"{stocks}-truth", true_capitals, count, stocks=stocks, scenarios=size)
        truth, unsure = runs["capital"].mean(0), runs["capital"].std(0, ddof=1) / count**0.5
        timed = functools.partial(run.cell, count=run.count(3), current=True, stocks=stocks)
        ours = timed(f"{stocks}-book", whole_book, seconds=run.size(10, 0.1))
        apart = timed(f"{stocks}-apart", separately, seconds=run.size(1.5, 0.1))
        misses = 100 * (ours["capital"] / truth - 1)
        hits = np.abs(ours["capital"] - truth) <= 2 * np.hypot(ours["error"], unsure)
        column = {
            "Each position: RMSE": _rms(misses[:, :50]),
            "Each position: largest error": np.abs(misses[:, :50]).max(),
            "Mixes: RMSE": _rms(misses[:, 50:]),
            "Mixes: largest error": np.abs(misses[:, 50:]).max(),
            "Within two standard errors, %": 100 * hits.mean(),
            "Seconds, with 50 calls of `risk`": ours["seconds"].min(),
            "Six positions: RMSE in the book": _rms(misses[:, _APART]),
            "Six positions: RMSE of separate estimates": _rms(
                100 * (apart["capital"] / truth[_APART] - 1)
            ),
            "Seconds of 50 such estimates": apart["seconds"].min(),
            "The truth's own error": _rms(100 * unsure / truth),
        }
        name = f"{stocks} stock" + "s" * (stocks > 1)
        entries |= {(row, name): _rounded(value) for row, value in column.items()}
    note = (
        f"Errors are those of the capital at 99%, in % of it, over {run.count(3)} runs. Seconds are"
        " those of the quickest run, which does not compile."
    )
    return Table("", entries, (note,))


def linear_program(key: PRNGKeyArray, case: str, scenarios: int) -> dict[str, Any]:
    """Rockafellar and Uryasev's, in the weights, the VaR and each scenario's excess over it."""
    model, lower, upper, cost, capital = hedge(case)
    values = exact_values(key, model, scenarios)
    mean, excess = values.mean(0), scipy.sparse.identity(scenarios)
    result = scipy.optimize.linprog(
        np.r_[cost + mean * (not capital), 1, np.full(scenarios, 1 / (TAIL * scenarios))],
        A_ub=scipy.sparse.hstack([values - mean, -np.ones((scenarios, 1)), -excess]),
        b_ub=np.zeros(scenarios),
        bounds=[*zip(lower, upper, strict=True), (None, None), *[(0, None)] * scenarios],
    )
    return {"weights": result.x[: len(mean)].tolist()}


def best_hedge(key: PRNGKeyArray, case: str, budget: int) -> dict[str, Any]:
    model, lower, upper, cost, capital = hedge(case)
    book = rmjax.estimate_book(key, model.problem, model.positions, budget=budget)
    weights: Array = book.best_weights(lower, upper, cost=cost, capital=capital)
    risk = book.risk(weights)
    error = float(risk.standard_errors["capital"])
    return {"weights": weights.tolist(), "capital": float(risk.capital), "error": error}


def hedges(run: Run) -> Table:
    size, budget = run.size(2**16, 2**12), run.size(50_000_000, 100_000)

    def figures(name: str) -> dict[str, Entry]:
        model, lower, upper, cost, capital = hedge(name)
        exact = run.cell(f"{name}-program", linear_program, 1, case=name, scenarios=size)
        ours = run.cell(name, best_hedge, run.count(3), current=True, case=name, budget=budget)
        weights = np.vstack([np.equal(lower, upper), exact["weights"], ours["weights"]])
        losses = weights @ exact_values(run.key(name), model, 16 * size).T
        capitals = np.array([shortfall(x) - x.mean() for x in losses])
        aims = capitals + (not capital) * losses.mean(1) + np.sum(weights * cost, axis=1)
        return {
            "Capital unhedged": Entry(capitals[0]),
            "At the optimum": Entry(capitals[1]),
            "Mean excess, %": _rounded(100 * np.mean(aims[2:] - aims[1]) / capitals[1]),
            "Largest, %": _rounded(100 * np.max(aims[2:] - aims[1]) / capitals[1]),
            "RMSE, %": _rounded(_rms(100 * (ours["capital"] / capitals[2:] - 1))),
            "Standard error, %": _rounded(_rms(100 * ours["error"] / capitals[2:])),
        }

    columns = ["Capital unhedged", "At the optimum", "Mean excess, %", "Largest, %", "RMSE, %"]
    rows = run.size(list(models.HEDGES), ["two-normals"])
    entries = by_row(rows, [*columns, "Standard error, %"], figures)
    note = (
        f"The excess is what the true objective at `best_weights` exceeds that at the program's"
        f" weights by, in % of the capital there, over {run.count(3)} runs with a budget of"
        f" {budget:,}. The program sees {size:,} scenarios, so the excess can be negative. RMSE and"
        " standard error are those of the book's own capital at its weights."
    )
    return Table("Problem", entries, (note,), alone=True)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _rounded(value: float) -> Entry:
    return Entry(float(f"{value:.2g}"))
