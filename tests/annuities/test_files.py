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
    assert "does not use: size, region" in value(",size,region", ",100,north")[1]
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
