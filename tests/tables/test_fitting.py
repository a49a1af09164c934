import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import few_rows
from rmjax import tables

X = np.random.default_rng(0).normal(size=(30, 2))


def plane(key, sample):
    """A fit that returns a plain function."""
    design = np.column_stack([np.ones(len(sample.y)), sample.x])
    constant, *slopes = np.linalg.lstsq(design, np.asarray(sample.y))[0].tolist()
    return lambda x: constant + slopes[0] * x[0] + slopes[1] * x[1]


def test_a_plain_function_is_a_proxy_and_counters_are_no_inputs(key):
    counters = {"#Id": range(30), "Sample": [1, 2, 3] * 10, "k": range(101, 131)}
    table = counters | {"a": X[:, 0], "b": X[:, 1], "y": 1 + X @ [2, -1]}
    with pytest.warns(UserWarning, match=r"Not used as inputs: #Id .*Sample .*k \(it counts"):
        found = tables.fit(key, table, "y", method=plane)
    assert found.proxy.names == ("a", "b")
    assert found.rmse < 1e-5
    figures = tables.predict(found.proxy, {"b": [1], "a": [2]}, greeks=True)
    assert np.concatenate(list(figures.values())) == pytest.approx([4, 2, -1], abs=1e-5)


def test_labels_are_joined_on_their_key(run):
    stresses = pd.DataFrame({"Stress": range(1, 7), "equity": X[:6, 0], "rate": X[:6, 1]})
    stresses.to_csv("x.csv", index=False)
    results = stresses.assign(own_funds=1 + X[:6] @ [2, -1])[["Stress", "own_funds"]]
    results[::-1].to_csv("y.csv", index=False)
    _, out, err = run("fit x.csv --target-file y.csv --output p --json")
    assert json.loads(out)["inputs"] == ["equity", "rate"], err
    assert json.loads(out)["rmse"] < 1e-4
    Path("new.csv").write_text("equity,rate\n0.5,0.25\n")
    assert float(run("predict p new.csv")[1].split(",")[-1]) == pytest.approx(1.75, abs=1e-3)
    results[1:].to_csv("y.csv", index=False)
    assert "has no row in y.csv" in run("fit x.csv --target-file y.csv --output p")[2]
    results[["Stress"]].to_csv("y.csv", index=False)
    assert "y.csv has no labels" in run("fit x.csv --target-file y.csv --output p")[2]


def test_a_date_that_was_saved_as_a_number_is_pointed_out(key):
    table = {"End date": 46_477 + 91 * (X[:, 0] > 0), "b": X[:, 1], "y": X[:, 1]}
    with pytest.warns(UserWarning, match="End date is named like a date"):
        tables.fit(key, table, "y", method=plane)


def test_on_few_rows_auto_is_as_good_as_scikit_learn():
    name, errors = "treaty, 10 inputs, 200 rows", []
    for own in (True, False):
        work = few_rows.side(name, own, {})
        errors.append(work.check(work.run())["error"])
    assert errors[0] <= 1.1 * errors[1]
