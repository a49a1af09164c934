import json
from pathlib import Path

import numpy as np
import pytest

import rmjax
from rmjax import annuities

HEADER = "id,rider,gender,age,account_value,guarantee_value,withdrawal_rate,maturity"
POLICY = "1,GMDB,male,60,100000,120000,,10"


def test_a_model_point_counts_its_policies(run):
    def value(names, cells, options=""):
        Path("a.csv").write_text(f"{HEADER}{names}\n{POLICY}{cells}\n")
        _, out, err = run(f"value a.csv --json {options}")
        return json.loads(out)["value"], err

    one, _ = value("", "")
    assert 100 * one == pytest.approx(194_280, rel=0.03)
    for name in ("policy_count", "No. of policies", "Count"):
        assert value(f",{name}", ",100")[0] == pytest.approx(100 * one, rel=1e-5)
    assert "does not use: size, region" in value(",size,region", ",100,north", "--no-counts")[1]
    assert "size may hold the number of policies" in run("value a.csv")[2]
    assert value(",size", ",100", "--counts size")[0] == pytest.approx(100 * one, rel=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "age,female,male\n108,0.4,0.5\n109,0.6,0.7\n110+,1,1\n",
        "Age,Sex,qx\n108,M,0.5\n109,M,0.7\n110+,M,1\n108,F,0.4\n109,F,0.6\n110+,F,1\n",
    ],
)
def test_mortality_as_published(tmp_path, text):
    (tmp_path / "q.csv").write_text(text)
    table = annuities.read_mortality(tmp_path / "q.csv")
    assert table.first_age == 108
    assert np.asarray(table.rates) == pytest.approx(np.array([[0.4, 0.6, 1], [0.5, 0.7, 1]]))
    (tmp_path / "q.csv").write_text(text.replace("108", "108+"))
    with pytest.raises(rmjax.TableError, match="not the last age"):
        annuities.read_mortality(tmp_path / "q.csv")


def export(sex, rates, padding=""):
    """A table in the layout of the Society of Actuaries."""
    notes = [
        f'Table Name:,"Test Annuitants \N{EN DASH} {sex}, ALB"',
        "Table Identity:,17",
        'Comments:,"Made up, like the table for females and males.\nMinimum Age: 70"',
        "",
        "Table # ,1",
        "Scaling Factor:,0",
        '"Row, Column (if applicable)->id:",Age',
        '"Row, Column (if applicable)->Increment:",1',
        "",
        "Row\\Column,1",
    ]
    rows = [f"{age},{rate}" for age, rate in enumerate(rates, 70)]
    return "".join(f"{line}{padding}\r\n" for line in notes + rows)


@pytest.mark.parametrize("padding", ["", ",,,"])
def test_exports_of_the_society_of_actuaries(run, padding):
    rates = {"Female": [0.1, 0.2, 0.3, 0.4, 1], "Male": [0.15, 0.25, 0.35, 0.45, 1]}
    for sex, column in rates.items():
        Path(f"{sex}.csv").write_bytes(export(sex, column, padding).encode())
    assert len(rmjax.tables.read("Female.csv")) == 5
    one, both = map(annuities.read_mortality, ("Female.csv", ["Male.csv", "Female.csv"]))
    assert (one.first_age, one.last_age, one.genders) == (70, 74, ("female",))
    assert np.asarray(one.rates[0]) == pytest.approx(rates["Female"])
    assert np.asarray(both.rates) == pytest.approx(np.array(list(rates.values())))

    Path("a.csv").write_text(f"{HEADER}\n{POLICY.replace(',60,', ',71,')}\n")
    code, _, err = run("value a.csv --mortality Female.csv")
    assert code == 1
    assert "'male' has no rates" in err
    lines = "Female.csv --mortality Male.csv", "Male.csv", "Female.csv --unisex"
    values = [json.loads(run(f"value a.csv --json --mortality {x}")[1])["value"] for x in lines]
    assert values[0] == values[1] != values[2]
