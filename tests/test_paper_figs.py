import csv
import importlib
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import rmjax
from paper_figs.__main__ import PAPERS, main
from paper_figs._pages import write
from paper_figs._run import Run
from paper_figs.martingales import today

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def test_cells_resume_extend_and_notice_new_settings(tmp_path):
    calls, run = [], Run("paper", tmp_path)

    def experiment(key, size):
        calls.append(size)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return {"draw": size * jax.random.uniform(key)}

    with pytest.raises(KeyboardInterrupt):
        run.cell("a", experiment, 4, size=1)
    resumed = run.cell("a", experiment, 4, size=1)["draw"]
    assert len(calls) == 5
    assert len(set(resumed)) == 4
    assert list(run.cell("a", experiment, 2, size=1)["draw"]) == list(resumed[:2])
    assert len(calls) == 5
    assert run.cell("a", experiment, 4, size=2)["draw"] == pytest.approx(2 * resumed)
    assert [path.name for path in tmp_path.iterdir()] == ["other.json"]
    write(tmp_path / "unfinished" / "other" / "a.json", '{"experiment": "exp')
    assert run.cell("a", experiment, 4, size=1)["draw"] == pytest.approx(resumed)


def test_tables_share_cells_and_a_killed_run_resumes(tmp_path):
    calls, first, second = [], *(Run("paper", tmp_path / "a", item=x) for x in ("one", "two"))

    def experiment(key):
        calls.append(key)
        if len(calls) == 3:  # what a kill would leave
            shutil.copytree(tmp_path / "a", tmp_path / "killed")
        return {"draw": jax.random.uniform(key)}

    first.cell("shared", experiment, 1)
    draws = second.cell("shared", experiment, 3)["draw"]
    second.cell("own", experiment, 1)
    one, two = (json.loads((tmp_path / "a" / f"{x}.json").read_text()) for x in ("one", "two"))
    assert (list(one), list(two), len(calls)) == (["shared"], ["own"], 4)
    assert (one["shared"]["seed"], one["shared"]["versions"]["rmjax"]) == (0, rmjax.__version__)
    killed = Run("paper", tmp_path / "killed", item="two")
    assert list(killed.cell("shared", experiment, 3)["draw"]) == list(draws)
    assert len(calls) == 5
    (tmp_path / "a" / "one.json").write_text("<<<<<<<")
    with pytest.raises(OSError, match=r"one\.json is damaged"):
        first.cell("shared", experiment, 1)


def test_the_saved_cells_make_the_manuals_table_again(tmp_path, monkeypatch):
    shutil.copytree(RESULTS / "martingales", tmp_path / "martingales")
    monkeypatch.setattr("rmjax.analysis._runs.fold_in", None)  # no repetition can be run
    main(["martingales", "table-3", "--output", str(tmp_path)])
    for path in (RESULTS / "martingales").glob("table-3.[cj]s*"):
        assert (tmp_path / "martingales" / path.name).read_text() == path.read_text()
    main(["comparing", "--output", str(RESULTS), "--copy-cells", "rates", str(tmp_path)])
    assert (
        len(json.loads((tmp_path / "rates/quadratic/nested-10000.json").read_text())["rows"]) == 20
    )


@pytest.mark.parametrize("paper", PAPERS)
def test_every_item_is_listed(paper, capsys):
    main([paper, "--list"])
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert listed == list(importlib.import_module(f"paper_figs.{paper}").ITEMS)


def test_a_quick_table_in_three_formats(tmp_path):
    main(
        [
            "martingales",
            "table-2",
            "table-5",
            "--quick",
            "--repetitions",
            "3",
            "--output",
            str(tmp_path),
        ]
    )
    folder = tmp_path / "martingales"
    rows = list(csv.DictReader((folder / "table-2.csv").read_text().splitlines()))
    assert float(rows[0]["value"]) == pytest.approx(56.9036, rel=0.01)
    assert (rows[1]["repetitions"], rows[1]["published"]) == ("3", "29.5")
    assert "| 59 (29) | 481 (481) |" in (folder / "table-5.md").read_text(encoding="utf-8")
    assert r"(MApE, \%)" in (folder / "table-2.tex").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("paper", "item"), [("differential", "figure-11"), ("importance", "figure-1")]
)
def test_a_quick_figure(tmp_path, paper, item):
    main([paper, item, "--quick", "--output", str(tmp_path)])
    assert (tmp_path / paper / f"{item}.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_item(capsys):
    with pytest.raises(SystemExit):
        main(["martingales", "table-12"])
    assert "table-13" in capsys.readouterr().err


def test_the_insurance_value_agrees_with_a_second_program(key):
    problem, keys = rmjax.problems.get("insurance-5"), jax.random.split(key, 8)
    ours = [rmjax.simulate(k, problem, 4_096, drivers=rmjax.drivers.sobol).y.mean() for k in keys]
    gaps = np.array(ours, float) - [today.values(k, 5, 4_096)[0] for k in keys]
    assert abs(gaps.mean()) < 4 * gaps.std(ddof=1) / 8**0.5 < 1e-4 * ours[0]
