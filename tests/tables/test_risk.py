import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmjax
from rmjax import tables

PROFITS = "day,pnl\n1,-90\n2,-10\n3,5\n4,15\n"


def test_profits_and_the_hints(run):
    Path("a.csv").write_text(PROFITS)
    record = json.loads(run("risk a.csv --level 0.75 --profit --json")[1])
    assert (record["value_at_risk"], record["expected_shortfall"]) == (10, 90)
    assert tables.risk("a.csv", "pnl", level=0.75, profit=True).expected_shortfall == 90
    assert "0.95 is probably meant" in run("risk a.csv --profit --level 0.05")[2]
    for name in ("pnl", "P&L", "Own Funds", "net_profit"):
        Path("a.csv").write_text(PROFITS.replace("pnl", name))
        assert "--profit" in run("risk a.csv")[2]


def test_a_table_that_has_lost_its_losses(run):
    for name in ("scenario", "Sample", "day"):
        Path("a.csv").write_text(f"{name}\n1\n2\n3\n")
        assert "Is the column of losses missing?" in run("risk a.csv")[2]


def test_names_beside_the_losses_and_their_spellings(run):
    Path("a.csv").write_text("line,amount\nlife,1\nLife,3\nmotor,8\nmotor,4\n")
    assert json.loads(run("risk a.csv --level 0.75 --json")[1])["expected_shortfall"] == 8
    assert "has both 'life' and 'Life'" in run("risk a.csv --by line")[2]


def test_several_dates(run):
    rows = [
        f"{date},{k},{factor * value}\n"
        for k, value in enumerate([1, 3, 7, 18])
        for date, factor in (("2027-03-31", 1), ("2027-06-30", 2))
    ]
    Path("a.csv").write_text("date,sample,value\n" + "".join(rows))
    groups = json.loads(run("risk a.csv --level 0.75 --by date --json")[1])["groups"]
    assert [(g["value_at_risk"], g["expected_shortfall"]) for g in groups] == [(7, 18), (14, 36)]
    assert tables.risk("a.csv", by="date", level=0.75)["2027-06-30"].value_at_risk == 14
    assert "2027-06-30" in run("risk a.csv --by date")[1]
    assert "--by date" in run("risk a.csv --column value")[2]


@given(
    st.lists(st.integers(-9, 9), min_size=20, max_size=20),
    st.none() | st.lists(st.integers(1, 4), min_size=20, max_size=20),
    st.sampled_from([0.5, 0.75, 0.9, 0.93, 0.99]),
)
def test_the_figures_are_those_of_the_library(losses, weights, level):
    table = {"loss": losses, "w": weights or [1] * 20}
    found = tables.risk(table, "loss", level=level, weights=weights and "w")
    options = {"level": level, "weights": weights and np.array(weights, float)}
    with jax.enable_x64(True):
        assert found.value_at_risk == rmjax.value_at_risk(np.array(losses, float), **options)
        shortfall = float(rmjax.expected_shortfall(np.array(losses, float), **options))
    assert found.expected_shortfall == pytest.approx(shortfall)


def test_the_command_does_without_jax(tmp_path):
    (tmp_path / "a.csv").write_text(PROFITS)
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "rmjax",
        "risk",
        str(tmp_path / "a.csv"),
        "--profit",
    ]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "pyarrow" in imports
    assert "jax" not in imports
