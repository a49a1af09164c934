"""The tables and the figures. Each row is one run."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import rmjax
from rmjax import models, problems

from .._run import Run
from .._tables import Entry, Table, by_row
from . import options, references

TOY = {"paths": 1_024, "training": 512}
_COLUMNS = "Lower", "Upper", "Reference", "Lower off by (%)", "Upper off by (%)"


def puts(run: Run) -> Table:
    def row(terms: tuple[int, float, int]) -> dict[str, Entry]:
        spot, volatility, years = terms
        put = problems.bermudan_put(spot=spot, volatility=volatility, maturity=years)
        times = np.array(put.times)
        truth = references.bermudan(lambda s: (40 - s).clip(0), spot, volatility, 0.06, 0, times)
        return _bounds(run, ", ".join(map(str, terms)), put, truth)

    cases = itertools.product((36, 40, 44), (0.2, 0.4), run.size((1, 2), (1,)))
    rows = {", ".join(map(str, terms)): terms for terms in cases}
    return Table("Spot, volatility, years", by_row(rows, _COLUMNS, row), alone=True)


def max_calls(run: Run) -> Table:
    def row(stocks: str) -> dict[str, Entry]:
        return _bounds(run, stocks, problems.max_call(stocks=int(stocks)))

    rows = run.size(["2", "3", "5", "10", "50"], ["2"])
    note = "In brackets are the ends of Becker, Cheridito and Jentzen's 95% interval."
    return Table("Stocks", by_row(rows, _COLUMNS[:2], row), (note,), alone=True)


def others(run: Run) -> Table:
    cases = {"Swaption, 10 years": lambda: options.swaption(10, 0.03, 0.03, 0.01)} | options.CASES

    def row(name: str) -> dict[str, Entry]:
        contract, reference = cases[name]()
        return _bounds(run, name, contract, reference())

    return Table("Option", by_row(list(cases), _COLUMNS, row), alone=True)


def swap(run: Run) -> Table:
    def measured(key: jax.Array, **sizes: int) -> dict:
        found = rmjax.exposure(**sizes)(key, problems.swap())
        errors, cva = (
            found.standard_errors["expected_positive"],
            found.cva(0.02, 0.4, rule="period-end"),
        )
        return {
            "values": np.append(found.expected_positive[:-1], cva.value).tolist(),
            "errors": np.append(errors[:-1], cva.standard_error).tolist(),
        }

    cell, exact = (
        run.cell("swap", measured, 1, current=True, **run.size({}, TOY)),
        references.swap_exposure(),
    )
    exact = np.append(exact, -0.6 * exact @ np.diff(np.exp(-0.02 * np.arange(10))))
    entries = {}
    names = [*map(str, range(1, 10)), "CVA"]
    for row, value, error, truth in zip(
        names, *cell["values"], *cell["errors"], exact, strict=True
    ):
        entries[row, "Simulated"] = Entry(value, error)
        entries[row, "Off by (%)"] = _off(value, truth)
    return Table("Year", entries)


def calls(run: Run) -> Table:
    heston = models.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
    cases = {
        "Heston, 1 year": (heston, 2, models.time_grid(1, 1 / 48)),
        "Heston, 10 years": (heston, 2, models.time_grid(10, 1 / 12)),
        "Merton, 1 year": (models.Merton(0.2, 1.0, -0.1, 0.15), 3, models.time_grid(1, 1 / 4)),
    }
    entries = {}
    for name, (model, factors, times) in cases.items():

        def put(z, model=model, times=times):  # it is worth the call, and has less noise
            return jnp.maximum(100 - model.simulate(100, z, times).prices[-1], 0)

        z = rmjax.drivers.draw(run.key(name), run.size(2**19, 2**10), (len(times), factors))
        entries[name, "Simulated"] = Entry(
            *map(float, rmjax.mean_and_error(rmjax.batch_map(put, z)))
        )
        entries[name, "Formula"] = Entry(float(model.call_value(100, 100, times[-1])))
    return Table("Model", entries)


def boundary(run: Run) -> Figure:
    price = rmjax.early_exercise(**run.size({}, TOY))(run.key("boundary"), problems.bermudan_put())
    return rmjax.plots.exercise_boundary(price)


def profile(run: Run) -> Figure:
    found = rmjax.exposure(**run.size({}, TOY))(run.key("profile"), problems.swap())
    return rmjax.plots.exposure_profile(found)


def _bounds(run: Run, row: str, contract: rmjax.Contract, truth: float | None = None) -> dict:
    def priced(key: jax.Array, **sizes: int) -> dict:
        price = rmjax.early_exercise(**sizes)(key, contract)
        errors = {f"{name} error": float(x) for name, x in price.standard_errors.items()}
        return {"lower": float(price.lower), "upper": float(price.upper)} | errors

    name = "price-" + re.sub(r"[^\w.]+", "-", row.lower())
    cell = {
        field: x[0]
        for field, x in run.cell(name, priced, 1, current=True, **run.size({}, TOY)).items()
    }
    entries = {x.title(): Entry(cell[x], cell[f"{x} error"]) for x in ("lower", "upper")}
    if truth is not None:
        entries["Reference"] = Entry(truth)
        entries |= {f"{x.title()} off by (%)": _off(cell[x], truth) for x in ("lower", "upper")}
    return entries


def _off(value: float, truth: float) -> Entry:
    return Entry(round(100 * (value / truth - 1), 2) + 0.0)
