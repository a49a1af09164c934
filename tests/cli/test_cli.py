import json
import subprocess
import sys

import pytest
from scipy import stats

import rmjax
from rmjax.cli._output import report
from rmjax.io._atomic import replacing

MODEL = """
import jax.numpy as jnp
import rmjax

print("loading")
problem = rmjax.Problem.from_path(lambda x: 10 + x.sum(), steps=3, factors=1)
broken = rmjax.Problem.from_path(lambda x: jnp.log(x.sum()), steps=3, factors=1)
branching = rmjax.Problem.from_path(lambda x: max(x.sum(), 0), steps=3, factors=1)
number = 3
"""
TAIL = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01


@pytest.fixture
def run(run, monkeypatch, tmp_path):
    (tmp_path / "model.py").write_text(MODEL.replace('print("loading")', ""))
    monkeypatch.setattr(sys, "path", [*sys.path])
    return run


def test_list(run):
    code, out, _ = run("list")
    assert code == 0
    assert all(name in out for name in (*rmjax.problems.names(), "later-relu"))


def test_a_users_file_as_json_with_a_plot(run, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    code, out, err = run("run model.py:problem --method later-ldr --years 2 --json --plot tail.png")
    record = json.loads(out)
    assert code == 0
    assert "loading" in err
    assert record["mean"] == pytest.approx(10, abs=1e-3)
    assert record["capital"] == pytest.approx(TAIL, rel=1e-3)
    assert record["value_changes"][1]["expected_shortfall"] == pytest.approx(TAIL, rel=1e-3)
    assert (record["evaluations"], record["interval"]) == (10_000, None)
    assert record["versions"]["rmjax"] == rmjax.__version__
    assert (tmp_path / "tail.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", ["nested", "now-polynomial", "later-polynomial", "later-relu"])
def test_the_table_of_each_method(run, method):
    code, out, _ = run(f"run model.py:problem --method {method} --level 0.9")
    (row,) = (line for line in out.splitlines() if "Expected shortfall 90%" in line)
    assert code == 0
    assert float(row.split()[-1]) == pytest.approx(11.755, abs=0.5)  # four errors of nested


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("call-7", "call-5"),
        ("call-5 --method best", "later-relu"),
        ("call-5 --level 99", "99% is 0.99"),
        ("call-5 --budget 0", "--budget"),
        ("call-5 --method later-relu --rank 2", "belongs to later-ldr"),
        ("call-5 --method later-relu --years 9", "5 dates"),
        ("call-5 --plot nowhere/tail.png", "no folder"),
        ("call-5 --plot tail.txt", ".png"),
        ("call-40 --method later-polynomial --budget 10", "302,621"),
        ("missing.py:problem", "no Python file"),
        ("model.py", "model.py:problem"),
        ("model.py:other", "problem, broken"),
        ("model.py:number", "must be an rmjax.Problem"),
        ("model.py:broken --method nested", "must be finite"),
        ("model.py:branching", "model.py, line 8"),
    ],
)
def test_a_mistake_gets_one_message(run, line, cause):
    code, out, err = run(f"run {line}")
    assert (code, out) == (1, "")
    assert err.count("Error:") >= 1
    assert cause in err.splitlines()[-1]
    assert "Traceback" not in err


def test_a_file_runs_once_and_its_own_warnings_are_noted(run, tmp_path):
    warning = "import warnings; warnings.warn('Stale quotes.')\n"
    (tmp_path / "model.py").write_text(MODEL + warning + "positions = lambda s, z: {'a': z.sum()}")
    code, _, err = run("book model.py:problem --weights b=2")
    assert (code, err.count("loading")) == (1, 1)
    assert "Warning: Stale quotes." in err
    assert "no position 'b'. Choose from: a." in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("book put", "--positions book.py:positions"),
        ("book model.py:problem", "Name yours with --positions"),
        ("book put --hedge a=1", "stock=-2:2"),
        ("book put --weights a=1 --hedge a=0:1", "in both"),
        ("price swap", "not an option"),
        ("price model.py", "model.py:contract"),
        ("exposure", "Name a contract"),
        ("exposure swap swap --positions 1,000", "--positions takes numbers"),
        ("capital swap --maturity 1", "times of its own"),
    ],
)
def test_mistakes_with_books_and_contracts(run, line, cause):
    code, out, err = run(line)
    assert (code, out) == (1, "")
    assert cause in err


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, rmjax.cli; assert 'jax' not in sys.modules;"
        "import jax; before = dict(jax.config.values); from rmjax import *;"
        "print(all(jax.config.values[name] == value for name, value in before.items()))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True\n"


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupted(path):
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "old.txt").write_text("whole")
    with pytest.raises(KeyboardInterrupt):
        interrupted(tmp_path / "old.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_counts_may_have_exponents(run):
    line = "run model.py:problem --method nested --level 0.9 --json --budget"
    assert json.loads(run(f"{line} 1e4")[1])["budget"] == 10_000
    for wrong in ("2.5", "many", "1e4 --seed -1"):
        assert run(f"{line} {wrong}")[0] == 2


def test_json_has_null_for_what_is_not_finite(capsys):
    report({"interval": [-float("inf"), 2.5]}, True, print)
    assert json.loads(capsys.readouterr().out)["interval"] == [None, 2.5]
