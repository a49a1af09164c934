import csv
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rmjax

POLICIES = Path(__file__).parents[2] / "examples" / "policies.csv"


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def test_risk_keeps_the_digits_of_large_losses(run):
    Path("a.csv").write_text(
        "Loss;W\n" + "".join(f"1.000.000.00{k},0;{w}\n" for k, w in ((1, 90), (2, 8), (3, 2)))
    )
    code, out, err = run("risk a.csv --column loss --weights w --level 0.95 --json --plot a.png")
    record = json.loads(out)
    assert code == 0, err
    assert record["value_at_risk"] == 1e9 + 2
    assert record["expected_shortfall"] - 1e9 == pytest.approx(2.4)
    assert record["mean"] - 1e9 == pytest.approx(1.12)
    assert "Expected shortfall 99%" in run("risk a.csv --column loss --unweighted")[1]


def test_fit_then_predict_by_name(run):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 40))
    pd.DataFrame({"id": range(40), "d_b": a, "a": a, "y": a * b, "b": b, "d_a": b}).to_csv("a.csv")
    code, out, err = run("fit a.csv --target y --output p.rmjax --json --plot a.png")
    record = json.loads(out)
    assert code == 0, err
    assert (record["inputs"], record["used_derivatives"], record["held_out_rows"]) == (
        ["a", "b"],
        True,
        8,
    )
    assert record["rmse"] < 1e-4
    assert Path("a.png").exists()

    Path("new.csv").write_text("B,id,A,value\n1.5,007,1.25,old\n9,=x,1,old\n")
    code, out, err = run("predict p.rmjax new.csv --greeks")
    assert (code, out) == (1, "")
    assert "b lies far outside its training range" in err
    code, out, err = run("predict p.rmjax new.csv --greeks --extrapolate")
    first, second = rows_of(out)
    assert [float(first[name]) for name in ("value", "d_a", "d_b")] == pytest.approx(
        [1.875, 1.5, 1.25], rel=1e-4
    )
    assert (first["id"], second["id"], first["input_value"]) == ("007", "'=x", "old")
    assert "b lies far outside its training range" in err
    assert "line 3" in err
    assert "no column 'a'" in run(f"predict p.rmjax {POLICIES}")[2]
    assert "would overwrite" in run("fit a.csv --target y --output a.csv")[2]


def test_files_without_headers(run):
    x = np.random.default_rng(0).uniform(1, 2, (40, 2))
    for name, values in {"x": x, "y": x.prod(axis=1), "dydx": x[:, ::-1]}.items():
        np.savetxt(f"{name}.csv", values, delimiter=",")
    line = (
        "fit x.csv --target-file y.csv --derivatives-file dydx.csv --method polynomial --output p"
    )
    assert "values and derivatives of 40 rows" in run(line)[1]
    assert run("predict p x.csv --output out.parquet")[0] == 0
    assert pd.read_parquet("out.parquet")["value"].to_numpy() == pytest.approx(
        x.prod(axis=1), rel=1e-4
    )
    assert "40 rows and 1 columns" in run(line.replace("y.csv", "x.csv"))[2]


def test_some_derivatives_are_not_enough(key):
    table = {name: np.arange(9.0) / 2 for name in ("a", "b", "y", "d_a")}
    with pytest.raises(ValueError, match="has d_a but no d_b"):
        rmjax.tables.fit(key, table, "y")


@pytest.mark.skipif("RMJAX_BERMUDAN" not in os.environ, reason="RMJAX_BERMUDAN names no folder")
def test_the_bermudan_data_with_default_options(run):
    stem = f"{os.environ['RMJAX_BERMUDAN']}/berm_5f"
    run(
        f"fit {stem}_x_train.csv --target-file {stem}_y_train.csv --derivatives-file"
        f" {stem}_dydx_train.csv --output p"
    )
    values = [float(row["value"]) for row in rows_of(run(f"predict p {stem}_x_test.csv")[1])]
    assert np.mean((values - np.loadtxt(f"{stem}_y_test.csv")) ** 2) ** 0.5 <= 0.28


def test_value_adds_its_columns_and_totals_them(run):
    code, out, err = run(f"value {POLICIES} --json --output out.csv")
    record, rows = json.loads(out), rows_of(Path("out.csv").read_text())
    assert code == 0, err
    assert [row["id"] for row in rows] == [row["id"] for row in rows_of(POLICIES.read_text())]
    for name in ("value", "delta"):
        assert record[name] == pytest.approx(sum(float(row[name]) for row in rows), rel=1e-5)
    _, out, err = run(f"value {POLICIES} --method kriging --json")
    assert json.loads(out)["value"] == pytest.approx(record["value"], rel=1e-5)
    assert "all were valued by Monte Carlo" in err
    assert "Standard error" in run(f"value {POLICIES}")[1]


def test_value_lists_every_faulty_row_and_writes_nothing(run):
    Path("bad.csv").write_text(POLICIES.read_text().replace("GMDB,male", "GMIB,male"))
    code, out, err = run("value bad.csv --output out.csv")
    assert (code, out, Path("out.csv").exists()) == (1, "", False)
    assert "line 2, column rider" in err
    assert "line 7, column rider" in err
