"""What `rmjax run` says of its errors, and its NumPy models and tables of scenarios."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rmjax.cli._run import _print_estimate

MODEL = """
import concurrent.futures, multiprocessing
import numpy as np

def inner(states, z):
    return states + 0.3 * z[:, 0]

def spread(states, z):
    return states[..., 0] - 2 * states[..., 1] + 0.01 * z[..., 0]

def by_name(state, z):
    return state["equity"] - 2 * state["rate"] + 0.01 * z[:, 0]

def make(outer=lambda z: z[:, 0], inner=inner, size=1, **options):
    import rmjax
    return rmjax.Problem.from_numpy(outer, inner, size, 1, **options)

def pooled():
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    return make(executor=pool)

vector = lambda: make(lambda z: z, spread, 2)
named = lambda: make(lambda z: {"rate": z[:, 0], "equity": z[:, 1]}, by_name, 2)
counts = lambda: make(lambda z: z.astype(int), spread, 2)
broken = lambda: make(inner=lambda s, z: s.missing)
"""
EQUITY, RATE = np.random.default_rng(0).normal(size=(2, 200)).round(3)
VALUES, WEIGHTS = EQUITY - 2 * RATE, np.arange(200) % 2


@pytest.fixture
def run(run, monkeypatch):
    Path("desk.py").write_text(MODEL)
    table = {"Scenario": range(1, 201), "Equity": EQUITY, "Rate": RATE, "Weight": WEIGHTS}
    pd.DataFrame(table).to_csv("given.csv", sep=";", decimal=",", index=False)
    monkeypatch.setattr(sys, "path", [*sys.path])
    return run


def test_errors_intervals_and_further_levels(run, capsys):
    line = "run desk.py:make --level 0.9 --levels 0.95,.99 --budget 2000 --tolerance 1e-6"
    code, out, err = run(f"{line} --json")
    record = json.loads(out)
    assert code == 0
    assert [each["level"] for each in record["levels"]] == [0.9, 0.95, 0.99]
    for each in (record, *record["levels"]):
        truth = stats.norm.pdf(stats.norm.ppf(each["level"])) / (1 - each["level"])
        assert abs(each["capital"] - truth) < 4 * each["standard_errors"]["capital"] < 0.03
        assert each["interval"][0] < truth < each["interval"][1]
    (warning,) = record["warnings"]
    assert "ran out before the tolerance was met" in warning
    assert f"Warning: {warning}" in err
    _print_estimate(record)
    text = capsys.readouterr().out
    (row,) = (x.split() for x in text.splitlines() if "Expected shortfall 99%" in x)
    last = record["levels"][2]
    wanted = last["expected_shortfall"], last["standard_errors"]["expected_shortfall"]
    assert list(map(float, row[-2:])) == pytest.approx(wanted, abs=1e-5)
    assert text.count("95% interval of the shortfall") == 3
    assert f"{record['scenarios']:,} drawn outer scenarios" in text


def test_a_level_that_is_the_tail_s_mass_and_a_pool_in_the_user_s_file(run):
    line = "--method jackknife --level 0.05 --json"
    alone, pooled = (json.loads(run(f"run desk.py:{x} {line}")[1]) for x in ("make", "pooled"))
    assert "the level 0.95 is probably meant" in alone["warnings"][0]
    assert (alone["capital"], alone["standard_errors"]) == (pooled["capital"], None)


@pytest.mark.parametrize(
    "model",
    [
        "desk.py:vector",
        "desk.py:named",
        "desk.py:spread --inner-shape 1",
        "desk.py:spread --inner-shape 1 --batched --columns equity,rate",
    ],
)
def test_scenarios_from_a_table(run, model):
    options = "--weights weight --method jackknife --level 0.9 --output values.csv --json"
    code, out, _ = run(f"run {model} --scenarios given.csv {options}")
    record, written = json.loads(out), pd.read_csv("values.csv")
    assert (code, record["scenarios"], record["given_scenarios"]) == (0, 200, 200)
    worst = np.sort(VALUES[WEIGHTS > 0])[-10:]
    assert record["expected_shortfall"] == pytest.approx(worst.mean(), abs=0.003)
    assert written["value"].tolist() == pytest.approx(VALUES, abs=0.007)
    assert written["Scenario"].tolist() == list(range(1, 201))


def test_columns_that_are_not_used_are_named(run):
    line = "run desk.py:vector --scenarios given.csv --method jackknife"
    code, _, err = run(line)
    assert code == 1
    assert "--weights Weight" in err
    code, out, err = run(f"{line} --unweighted")
    assert code == 0
    assert "State: Equity, Rate" in out
    assert "the 200 given scenarios" in out
    assert "Not part of the state: Scenario, Weight" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("put --levels 99", "99% is 0.99"),
        ("put --tolerance 5", "1% is 0.01"),
        ("put --tolerance 0.01 --method nested", "belongs to auto"),
        ("put --weights w", "goes with --scenarios"),
        ("desk.py:make --output values.csv", "give --scenarios"),
        ("desk.py:broken --method jackknife", "desk.py, line 25: inner raised AttributeError"),
        (
            "desk.py:make --scenarios given.csv --unweighted",
            "state has 1 numbers, and given.csv gives 2",
        ),
        ("desk.py:spread --scenarios given.csv", "--inner-shape"),
        ("desk.py:counts --scenarios given.csv --unweighted", "must be whole"),
        ("desk.py:vector --scenarios given.csv --columns equity,rates", "Did you mean 'Rate'"),
        ("desk.py:vector --scenarios given.csv --weights rate", "is negative"),
        ("desk.py:vector --scenarios given.csv --output nowhere/values.csv", "no folder"),
    ],
)
def test_a_mistake_is_named(run, line, cause):
    code, out, err = run(f"run {line}")
    assert (code, out) == (1, "")
    assert cause in err[err.index("Error:") :]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--seconds 0", "positive"),
        ("--seconds 1 --budget 500", "only one"),
        ("--seconds 1 --method nested", "does not apply"),
    ],
)
def test_seconds_take_the_place_of_a_budget(run, flags, cause):
    status, _, errors = run(f"run put {flags}")
    assert status == 1
    assert cause in errors
