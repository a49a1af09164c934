"""Initial margin, capital and CVA at the default settings, beside their references."""

import re

import jax
import numpy as np
from matplotlib.figure import Figure

import rmjax

from .._run import Run
from .._tables import Entry, Table
from . import books, nested
from .tables import TOY

RUNS, REPLICATES = 3, 8
LABELS = {
    "margin_received": "Margin received",
    "margin_posted": "Margin posted",
    "mva": "MVA",
    "capital": "Capital",
    "risk_margin": "Risk margin",
}


def accuracy(run: Run) -> Table:
    entries = {}
    for name in run.size(list(books.CASES), ["Put, volatility 1"]):
        found, truth = _cells(run, name)
        covered = []
        for field, label in LABELS.items():
            if field not in truth:
                continue
            exact, doubt = truth[field].mean(axis=0), truth[field].std(axis=0, ddof=1)
            errors = found[field] - exact
            worst = np.sqrt(np.mean((errors / exact) ** 2, axis=0)).max()
            entries[name, label] = Entry(round(100 * worst, 2))
            spread = np.hypot(found[f"{field} error"], doubt / len(truth[field]) ** 0.5)
            covered += list(np.ravel(abs(errors) <= 2 * spread))
        entries[name, "Covered"] = Entry(round(100 * np.mean(covered)))
    notes = (
        f"The first five columns give the root mean square error over {len(errors)} runs, in"
        " percent and at the worst date. Covered is the percentage of all the figures that lay"
        " within two standard errors of the reference, counting the reference's own error. A"
        " contract that jumps has no margin on yearly dates.",
    )
    return Table("Contract", entries, notes)


def cva(run: Run) -> Table:
    def charged(key: jax.Array, row: str, **sizes: int) -> dict:
        make, rule = rows[row]
        value, error = rmjax.exposure(**sizes)(key, make()).cva(0.02, 0.4, rule=rule)
        return {"value": float(value), "error": float(error)}

    def call(dates: int) -> list[rmjax.Contract]:
        return books.one_stock(0.2, 5, dates).contracts((5, lambda s: (s[0] - 100).clip(0)))

    def weekly() -> rmjax.Contract:
        return rmjax.problems.swap(dates_a_year=52)

    rows = {
        "Call, 1 date": (lambda: call(1), "continuous"),
        "Call, 5 dates": (lambda: call(5), "continuous"),
        "Swap, yearly dates": (rmjax.problems.swap, "continuous"),
        "Swap, weekly dates": (weekly, "continuous"),
        "Swap, yearly dates, period-end rule": (rmjax.problems.swap, "period-end"),
    }
    entries = {}
    for row in run.size(list(rows), ["Swap, yearly dates"]):
        cell = run.cell(_slug("cva", row), charged, 1, current=True, row=row, **run.size({}, TOY))
        entries[row, "CVA"] = Entry(cell["value"][0], cell["error"][0])
    return Table("Contract", entries)


def insurance(run: Run) -> Table:
    capital = _insurance(run)
    errors, short = capital.standard_errors, np.asarray(capital.scaled_by_run_off())
    entries = {}
    for k in range(len(short)):
        for label, field in (("Liability", "liability"), ("Capital", "expected")):
            figure = getattr(capital, field)[k], errors[field][k]
            entries[str(k + 1), label] = Entry(*(float(x) / 1e3 for x in figure))
        entries[str(k + 1), "Short cut"] = Entry(float(short[k]) / 1e3)
    entries["Risk margin", "Capital"] = Entry(*(float(x) / 1e3 for x in capital.risk_margin(0.06)))
    entries["Risk margin", "Short cut"] = Entry(0.06 * float(short.sum()) / 1e3)
    return Table("Year", entries, ("The figures are in thousands.",))


def run_off(run: Run) -> Figure:
    return rmjax.plots.capital_run_off(_insurance(run))


def _insurance(run: Run) -> rmjax.FutureCapital:
    measure = rmjax.future_capital(**run.size({}, TOY))
    return measure(run.key("insurance"), rmjax.problems.insurance_liability())


def _cells(run: Run, name: str) -> tuple[dict, dict]:
    case = books.CASES[name]()

    def measured(key: jax.Array, **sizes: int) -> dict:
        capital = rmjax.future_capital(**sizes)(key, case.contracts, positions=case.positions)
        found = {"capital": (capital.expected, capital.standard_errors["expected"])}
        found["risk_margin"] = capital.risk_margin(nested.COST)
        if case.margined:
            terms = {"initial_margin": nested.MARGIN_LEVEL, "margin_period": nested.PERIOD}
            method = rmjax.exposure(**terms, **sizes)
            profile = method(key, case.contracts, positions=case.positions)
            for side in ("margin_received", "margin_posted"):
                found[side] = getattr(profile, side)[:-1], profile.standard_errors[side][:-1]
            found["mva"] = profile.mva(nested.SPREAD)
        return {
            field + suffix: np.atleast_1d(x).tolist()
            for field, pair in found.items()
            for suffix, x in zip(("", " error"), pair, strict=True)
        }

    def reference(key: jax.Array, size: int) -> dict:
        seed = int(jax.random.bits(key))
        found = nested.figures(
            case.model, np.array(case.contracts[0].times), seed, size, case.margined
        )
        return {field: x.tolist() for field, x in found.items()}

    size = run.size(512 if isinstance(case.model, nested.Swap) else 1_024, 32)
    truth = run.cell(_slug("nested", name), reference, run.size(REPLICATES, 2), size=size)
    sizes = run.size({}, TOY)
    return run.cell(_slug("margin", name), measured, run.count(RUNS), current=True, **sizes), truth


def _slug(kind: str, name: str) -> str:
    return kind + "-" + re.sub(r"\W+", "-", name.lower())
