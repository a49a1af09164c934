import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import rmjax
from benchmarks import few_rows, table_tails
from rmjax import tables
from rmjax.tables import _methods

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


def test_in_the_tail_auto_beats_scikit_learn_where_risks_act_together():
    errors = table_tails.errors(table_tails.endowments, 7, 128, 2.6, 0.02)
    assert errors["outside"] > 0
    assert errors["auto"] < errors["peer"]


@pytest.mark.parametrize("rows", [200, 5_000])
def test_the_tail_s_error_shows_what_the_random_rows_hide(key, rows):
    x = np.random.default_rng(0).uniform(-1, 1, (rows, 2))
    found = tables.fit(key, x, x[:, 0] ** 3, method=plane)
    # The best line misses by 0.15 on average, and by 0.4 at the ends.
    assert found.rmse == pytest.approx((1 / 7 - 3 / 25) ** 0.5, rel=3 / len(found.actual) ** 0.5)
    assert found.tail_rmse > 1.5 * found.rmse
    assert tables.fit(key, x, x[:, 0] ** 3, method=plane, holdout=0).tail_rmse is None


def constant(value):
    return lambda key, sample: rmjax.proxies.polynomial(degree=0)(
        key, rmjax.Sample(sample.x, 0 * np.asarray(sample.y) + value)
    )


def test_fits_that_err_on_opposite_sides_are_blended_on_one_blas_thread(key, monkeypatch):
    def others(*_):
        assert {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"} == {1}
        fits = {"low": constant(-3), "Gaussian process": constant(1)}
        return {name: _methods.Candidate(fit) for name, fit in fits.items()}

    monkeypatch.setattr(_methods, "_polynomials", lambda *_: {})
    monkeypatch.setattr(_methods, "other_candidates", others)
    found = tables.fit(key, X, 1e-3 * X[:, 0], holdout=0)
    assert found.method == "Gaussian process (75%) and low (25%)"
    assert tables.predict(found.proxy, X)["value"] == pytest.approx(0, abs=1e-3)


def test_the_network_of_a_large_table_learns_nothing_from_its_padding(key):
    x = np.random.default_rng(0).normal(size=(17_000, 2))
    y = np.sin(2 * x[:, 0]) * x[:, 1]
    labels = np.append(y[:9_999], 5)  # the padding repeats the last row
    sample = rmjax.Sample(x[:10_000], labels)
    proxy = _methods.choose(key, "mlp", sample, len(x))[1](key, sample)
    misses = tables.predict(proxy, x[9_999:])["value"] - y[9_999:]
    assert np.std(misses) < 0.05 * y.std()
    assert abs(misses[0]) < 0.5


@pytest.mark.parametrize(("highest", "winner"), [(0.0, "lower"), (3.0, "other")])
def test_lower_degrees_are_tried_only_if_the_highest_is_near_the_lead(
    key, monkeypatch, highest, winner
):
    def polynomial(key, sample):
        return eqx.tree_at(lambda x: x.report.loss, constant(highest)(key, sample), np.float32(100))

    found = {
        "lower": _methods.Candidate(constant(0), in_reserve=True),
        "highest": _methods.Candidate(polynomial),
        "other": _methods.Candidate(constant(1)),
    }
    monkeypatch.setattr(_methods, "_polynomials", lambda *_: found)
    assert tables.fit(key, X, 0 * X[:, 0], method="polynomial", holdout=0).method == winner
