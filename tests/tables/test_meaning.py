"""A table that may be meant in two ways is refused, until an option says which."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import rmjax
from rmjax import tables

LOSSES, MASSES = [1, 3, 7, 18], [0.4, 0.3, 0.2, 0.1]
LONG = {"id": [1, 2, 3, 4] * 2, "when": [1] * 4 + [2] * 4, "loss": [*LOSSES, 2, 6, 14, 36]}


def long(name):
    return {name if key == "when" else key: cells for key, cells in LONG.items()}


@pytest.mark.parametrize(
    ("table", "cause", "shortfalls"),
    [
        *(
            ({"loss": LOSSES, name: cells}, "--unweighted", {"--unweighted": 12.5})
            for name, cells in [("Probability (%)", [40, 30, 20, 10]), ("chance", MASSES)]
        ),
        ({"loss": LOSSES, "probability": MASSES}, "--weights", {"--weights probability": 7.6}),
        ({"pnl": LOSSES}, "--profit", {"--profit": -2, "--loss": 12.5}),
        ({"Gain/(Loss)": LOSSES}, "--profit", {"--profit": -2}),
        ({"loss": [*LOSSES, 29]}, "sum of the others", {"--skip 6": 12.5, "--keep 6": 20.2}),
        (long("Year"), "--where Year=2", {"--where year=2": 25, "--pool": 18.75}),
        (long("Time (years)"), "--by", {"--pool": 18.75}),
        (long("vuosi"), "--by vuosi", {"--where vuosi=1.0": 12.5}),
    ],
)
def test_risk_needs_to_be_told(run, table, cause, shortfalls):
    pd.DataFrame(table).to_csv("a.csv", index=False)
    column = "loss" if "loss" in table else next(iter(table))
    line = f"risk a.csv --column {column} --level 0.5 --json"
    code, out, err = run(line)
    assert (code, out) == (1, "")
    assert cause in err
    with pytest.raises(rmjax.TableError, match=cause):
        tables.risk(table, column)
    for option, shortfall in shortfalls.items():
        record = json.loads(run(f"{line} {option}")[1])
        assert record["expected_shortfall"] == pytest.approx(shortfall)


def test_the_same_choices_in_python():
    def shortfall(table, **options):
        return tables.risk(table, level=0.5, **options).expected_shortfall

    assert shortfall({"loss": LOSSES, "p": MASSES}, weights=False) == 12.5
    assert shortfall({"pnl": LOSSES}, loss=True) == 12.5
    assert shortfall({"loss": [*LOSSES, 29]}, skip=4) == 12.5
    assert shortfall(long("Year"), where={"Year": 2}) == 25
    assert shortfall(long("Year"), pool=True) == 18.75
    assert tables.risk({"loss": LOSSES}, level=0.25, low_level=True).value_at_risk == 1
    with pytest.raises(rmjax.TableError, match="2 values of Year"):
        tables.risk(long("Year") | {"desk": ["a", "b"] * 4}, by="desk")
    for days in (
        ["30/06/2027", "04/03/2027"],
        ["6/30/2027", "3/4/2027"],
        ["1 Jan 2027", "4-Mar-2027"],
    ):
        assert shortfall({"date": days * 2, "loss": LOSSES}, where={"date": "2027-03-04"}) == 18
    with pytest.raises(rmjax.TableError, match="It has: 03/04/2027, 04/03/2027"):
        shortfall(
            {"date": ["03/04/2027", "04/03/2027"] * 2, "loss": LOSSES}, where={"date": "2027-03-04"}
        )
    with pytest.raises(ValueError, match="Spell them alike"):
        tables.risk({"date": ["2027-03-31", "31/03/2027"] * 2, "loss": LOSSES}, by="date")


@pytest.mark.parametrize(
    "others",
    [
        {"probability": [0.25] * 4},
        {"rate": [0.01, 0.02, 0.03, 0.02], "w": [-1, 0.5, 2, 1]},
        {"date": ["2026-12-30", "2026-12-31", "2027-01-04", "2027-01-05"], "year": [1, 1, 2, 2]},
        {"Year": [2027] * 4, "scenario": [1, 2, 3, 4], "regime": [0, 1, 0, 1]},
    ],
)
def test_columns_that_leave_no_doubt(others):
    assert tables.risk(others | {"loss": LOSSES}, "loss", level=0.5).expected_shortfall == 12.5


def test_a_total_of_unrounded_values_is_found_and_chance_is_not():
    for values in np.random.default_rng(0).normal(size=(200, 50)) * 1_000:
        tables.read({"loss": values.round(2)}).numbers("loss")
        with pytest.raises(rmjax.TableError, match="sum of the others"):
            tables.read({"loss": np.append(values, values.sum()).round(2)}).numbers("loss")


def test_scenarios_of_several_years(run, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("flat.py").write_text("def inner(states, z):\n    return states[:, 0] + 0 * z[:, 0]\n")
    rows = [(k, year, k * (year + 1)) for k in range(1, 101) for year in range(11)]
    pd.DataFrame(rows, columns=["Scenario", "Year", "Index"]).rename(
        columns={"Index": "Equity"}
    ).to_csv("a.csv", index=False)
    line = "run flat.py:inner --inner-shape 1 --batched --scenarios a.csv --method jackknife --json"
    for columns in ("", "--columns Equity"):
        code, _, err = run(f"{line} {columns}")
        assert code == 1
        assert "11 values of Year" in err
    record = json.loads(run(f"{line} --where Year=1 --level 0.9 --output b.csv")[1])
    assert record["expected_shortfall"] == pytest.approx(2 * 95.5)
    assert pd.read_csv("b.csv")["value"].tolist() == pytest.approx(2 * np.arange(1, 101))


def test_fits_that_would_be_wrong(key):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 200))
    table, order = {"id": np.arange(200), "a": a, "b": b}, np.random.default_rng(1).permutation(200)

    def slopes(key, sample):
        """It checks how the rows and columns were matched."""
        assert np.asarray(sample.y) == pytest.approx(np.asarray(sample.x) @ [2, 3], rel=1e-5)
        assert sample.dydx is None or np.all(np.asarray(sample.dydx) == [2, 3])
        return lambda x: 2 * x[0] + 3 * x[1]

    def fit(target=2 * a + 3 * b, table=table, method=slopes, **options):
        return tables.fit(key, table, target, method=method, **options)

    for options, cause, settled in [
        ({"target": {"rank": order, "y": 2 * a + 3 * b}, "target_column": "y"}, "rank", None),
        ({"target": {"run": 1e3 + order, "y": 2 * a + 3 * b}}, "has the ids", None),
        ({"target": {"k": order, "y": (2 * a + 3 * b)[order]}}, "--join id=k", {"id": "k"}),
        ({"derivatives": {"delta": [2] * 200, "rho": [3] * 200}}, "not named after", None),
    ]:
        with pytest.raises(rmjax.TableError, match=cause):
            fit(**options)
        fit(**options, join=settled, in_order=settled is None)
    proxy = fit(derivatives={"dV/db": [3] * 200, "dV/da": [2] * 200}).proxy
    with pytest.raises(rmjax.TableError, match="extrapolate=True"):
        tables.predict(proxy, {"a": [150], "b": [1.5]})
    assert tables.predict(proxy, {"a": [150], "b": [1]}, extrapolate=True)["value"] == 303
    with pytest.raises(ValueError, match="worse than a constant"):
        fit(method=lambda key, sample: lambda x: -x[0])
    with pytest.raises(ValueError, match="--float64"):
        fit(table={"a": 1e8 + a, "b": b})


def test_an_interpolation_that_fails_its_validation_is_refused(key):
    book = rmjax.annuities.synthetic(jax.random.key(1), 40)
    sizes = {"representatives": 10, "training": 10, "validation": 10, "scenarios": 10}
    with pytest.raises(ValueError, match="--tolerance"):
        rmjax.annuities.interpolate(key, book, lambda key, sample: lambda x: 0 * x[0], **sizes)
