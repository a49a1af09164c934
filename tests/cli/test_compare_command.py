import json
from pathlib import Path

import pytest

MODEL = """
import rmjax
problem = rmjax.Problem(lambda z: z, lambda s, z: s[0] + z[0], 1, 1, exact=lambda s: s[0])
def mine(budget, level):
    return rmjax.jackknife(budget=budget, level=level)
"""


def test_a_users_problem_and_estimator(run):
    Path("model.py").write_text(MODEL)
    line = "compare model.py:problem --method jackknife,model.py:mine --budget 1e3,2000"
    line += " --repetitions 3 --level 0.9 --threshold 1 --folder runs"
    status, out, _ = run(f"{line} --json --output all.csv")
    rows = [row for row in json.loads(out)["records"] if row["measure"] == "value_at_risk"]
    assert (status, len(rows)) == (0, 4)
    assert rows[0]["truth"] == pytest.approx(1.28155, abs=1e-3)
    assert rows[0]["rmse"] == rows[2]["rmse"] < 0.5
    assert len(Path("all.csv").read_text().splitlines()) == 1 + 4 * 5
    status, out, errors = run(line)
    assert "beyond the threshold 1.0 is 0.158" in out
    assert "run in" not in errors


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--method jacknife", "Unknown method"),
        ("--budget 10,000", "comma separates"),
        ("--budget 20,050", "comma separates"),
        ("--measure loss_probability", "--threshold"),
        ("--output a.docx", ".csv"),
        ("--method absent.py:mine", "no Python file"),
    ],
)
def test_mistakes(run, options, cause):
    status, _, errors = run(f"compare put {options}")
    assert status == 1
    assert cause in errors


def test_seconds_take_the_place_of_the_budget(run):
    for wrong in ("--seconds 0", "--seconds soon", "--seconds 1 --budget 1000"):
        status, _, errors = run(f"compare long-put {wrong}")
        assert status != 0
        assert "--seconds" in errors
    Path("model.py").write_text(MODEL)
    line = "compare model.py:problem --level 0.9 --method jackknife --seconds 1e-6 --repetitions 2"
    status, output, _ = run(line)
    assert status == 0
    assert "Seconds" in output
    assert " 1,000 " in output  # the least budget that is tried
