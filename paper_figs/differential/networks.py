"""Plain and twin networks on the basket, the autocallable and the netting set (section 2)."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure

import rmjax
from rmjax import proxies
from rmjax.plots import COLORS

from .._run import Run
from .._tables import Entry, Table, grid, mean_of
from .._work import shared

SHOWN = 256
FITS = {
    "plain": lambda network: network,
    "twin": proxies.differential,
    "prepared-twin": lambda network: proxies.pca(
        proxies.differential_pca(proxies.differential(network))
    ),
}
BASKET = [("plain", 1_024), ("plain", 65_536), ("twin", 1_024), ("prepared-twin", 1_024)]
BOOKS = {
    "autocallable": [("plain", 32_768), ("twin", 8_192)],
    "netting-set": [("plain", 65_536), ("twin", 8_192), ("prepared-twin", 8_192)],
}
# The delta that figures show: to the second stock, and to the first exchange rate.
DELTAS = {"basket": 0, "autocallable": 1, "netting-set": 40}


@shared
def get_problem(name: str) -> rmjax.Problem:
    family, _, dimension = name.partition("-")
    return (
        rmjax.problems.basket(dimension=int(dimension))
        if family == "basket"
        else rmjax.problems.get(name)
    )


@shared
def states(problem: str, count: int) -> Array:
    return rmjax.simulate(jax.random.key(1), get_problem(problem), count).x


def values_and_deltas(function: Any, x: Array) -> np.ndarray:
    """One program serves all proxies of a shape, once their reports are left out."""

    def is_report(node: object) -> bool:
        return isinstance(node, rmjax.FitReport)

    bare = jax.tree.map(lambda node: None if is_report(node) else node, function, is_leaf=is_report)
    return np.column_stack(_values_and_deltas(bare, x))


@eqx.filter_jit
def _values_and_deltas(function: Any, x: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(function))(x)


def nested_truth(key: PRNGKeyArray, problem: str, paths: int) -> dict[str, Any]:
    """Values and derivatives in 128 states, each from its own Sobol paths."""
    rows = [
        rmjax.state_greeks(
            jax.random.fold_in(key, i),
            get_problem(problem),
            x,
            samples=paths,
            drivers=rmjax.drivers.sobol,
        )
        for i, x in enumerate(states(problem, 128))
    ]
    errors = np.array(
        [np.append(mean.standard_error, slopes.standard_error) for mean, slopes in rows]
    )
    truth = np.array([np.append(mean.value, slopes.value) for mean, slopes in rows])
    return {"truth": truth} | _errors(problem, errors)


def network(
    key: PRNGKeyArray,
    problem: str,
    fit: str,
    samples: int,
    options: dict[str, Any],
    truth: np.ndarray | None,
) -> dict[str, Any]:
    """Without a `truth`, the formula gives it. Its rounding is then no setting of the cell."""
    truth = _by_formula(problem) if truth is None else truth
    sample_key, fit_key = jax.random.split(key)
    source = rmjax.antithetic(get_problem(problem))
    sample = rmjax.simulate(sample_key, source, samples, derivatives=fit != "plain")
    proxy = FITS[fit](proxies.mlp(**options))(fit_key, sample)
    predicted = values_and_deltas(proxy, states(problem, len(truth)))
    shown = predicted[:SHOWN, [0, 1 + _shown_delta(problem)]]
    return _errors(problem, predicted - truth) | {"shown": shown.astype(np.float16)}


def _shown_delta(problem: str) -> int:
    return DELTAS["basket" if problem.startswith("basket") else problem]


def _errors(problem: str, misses: np.ndarray) -> dict[str, float]:
    """A book's deltas have unlike units, so each is per standard deviation of its input."""
    units = (
        1 if problem.startswith("basket") else np.std(np.asarray(states(problem, 4_096)), axis=0)
    )
    squares = misses[:, 0] ** 2, (misses[:, 1:] * units) ** 2
    return {"value": np.mean(squares[0]) ** 0.5, "delta": np.mean(squares[1]) ** 0.5}


@shared
def _by_formula(problem: str) -> np.ndarray:
    return values_and_deltas(get_problem(problem).exact, states(problem, 1_024))


def _reference(run: Run, problem: str) -> dict[str, np.ndarray]:
    return run.cell(
        f"{problem}-reference", nested_truth, 1, problem=problem, paths=run.size(2**14, 64)
    )


def _cell(run: Run, problem: str, fit: str, samples: int) -> dict[str, np.ndarray]:
    return run.cell(
        f"{problem}-{fit}-{samples}",
        network,
        run.count(5),
        problem=problem,
        fit=fit,
        samples=run.size(samples, 256),
        options=run.size({}, {"epochs": 3}),
        truth=None if problem.startswith("basket") else _reference(run, problem)["truth"][0],
    )


def _label(fit: str, samples: int) -> str:
    return f"{fit.replace('-', ' ').capitalize()} {samples}"


def basket_table(run: Run) -> Table:
    def entry(row: tuple[str, int], column: tuple[str, str, int]) -> Entry:
        problem, field, scale = column
        return mean_of(scale * _cell(run, problem, *row)[field])

    columns = {
        f"{label} d={dimension}": (f"basket-{dimension}", field, scale)
        for dimension in (7, 30)
        for label, field, scale in (("Value", "value", 1), ("100 x delta", "delta", 100))
    }
    return Table("Network and samples", grid({_label(*x): x for x in BASKET}, columns, entry))


def books_table(run: Run) -> Table:
    def entry(problem: str, row: tuple[str, int] | None, metric: str) -> Entry:
        if row is None:
            return Entry(float(f"{_reference(run, problem)[metric][0]:.2g}"))
        return mean_of(_cell(run, problem, *row)[metric])

    entries = {}
    for problem, networks in BOOKS.items():
        rows = {f"{problem}: {_label(*x)}": x for x in networks}
        rows |= {f"{problem}: reference's own": None}
        entries |= grid(rows, {"Value": "value", "Delta": "delta"}, partial(entry, problem))
    note = "Deltas are to all the state's variables, each per standard deviation of the variable."
    return Table("Network and samples", entries, (note,))


def basket_figure(run: Run) -> Figure:
    x, truth = np.asarray(states("basket-7", SHOWN)), _by_formula("basket-7")[:SHOWN]
    weights = truth[:, 1:].sum(axis=0)  # every gradient is a multiple of the weights
    level = x @ weights / weights.sum()
    order, figure = np.argsort(level), Figure(figsize=(7.5, 4.6))
    panels = figure.subplots(2, 3, sharex=True, sharey="row")
    for column, (fit, samples) in zip(panels.T, BASKET, strict=False):
        shown = _cell(run, "basket-7", fit, samples)["shown"][0]
        for k, axes in enumerate(column):
            axes.plot(level, shown[:, k], ".", markersize=3, label="Network")
            axes.plot(
                level[order], truth[order, k], color=COLORS[1], linewidth=1, label="Bachelier"
            )
        column[0].set_title(f"{fit.capitalize()}, {samples:,} samples")
        column[1].set_xlabel("Basket")
    panels[0, 0].set_ylabel("Value")
    panels[1, 0].set_ylabel("Delta to the first stock")
    panels[0, 0].legend()
    return figure


def book_figure(run: Run, problem: str) -> Figure:
    truth = _reference(run, problem)["truth"][0][:, [0, 1 + _shown_delta(problem)]]
    figure = Figure(figsize=(1 + 2.2 * len(BOOKS[problem]), 4.8))
    panels = figure.subplots(2, len(BOOKS[problem]), sharex="row", sharey="row")
    for column, (fit, samples) in zip(panels.T, BOOKS[problem], strict=True):
        shown = _cell(run, problem, fit, samples)["shown"][0]
        for k, (axes, name) in enumerate(zip(column, ("value", "delta"), strict=True)):
            ends = truth[:, k].min(), truth[:, k].max()
            axes.plot(ends, ends, color=COLORS[1], linewidth=1)
            axes.plot(truth[:, k], shown[:, k], ".", markersize=4, color=COLORS[0])
            axes.set_xlabel(f"Nested {name}")
            panels[k, 0].set_ylabel(f"Network's {name}")
        column[0].set_title(f"{fit.replace('-', ' ').capitalize()}, {samples:,} samples")
    return figure
