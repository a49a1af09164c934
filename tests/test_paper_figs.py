import csv
import importlib
import json
import shutil
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import rmjax
from paper_figs.__main__ import PAPERS, main
from paper_figs._pages import write
from paper_figs._run import Item, Run
from paper_figs._tables import Table, grid, mean_of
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
    assert {path.name for path in tmp_path.rglob("*.*")} == {"other.json", "a.earlier-1.json"}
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


def test_a_table_fills_on_threads_and_survives_an_error(tmp_path, capsys):
    calls, meeting, broken = [], threading.Barrier(2, timeout=20), ["c"]

    def experiment(key, label):
        calls.append(label)
        if label in ("a", "b"):
            meeting.wait()  # only two cells at work together get past this
        if label in broken:
            raise ZeroDivisionError
        return {"x": ord(label[0]), "y": 1}

    def table(run):
        def entry(row, column):
            run.cell("reference", experiment, 1, label="reference")
            return mean_of(run.cell(row, experiment, 1, label=row)[column])

        return Table("Name", grid("abc", "xy", entry))

    Run("paper", tmp_path, rows=("A", "b"), columns=("x",), jobs=2).produce("t", Item("T", table))
    assert sorted(calls) == ["a", "b", "reference"]
    assert "[1/2]" in (progress := capsys.readouterr().err)
    assert "s remaining" in progress
    with pytest.raises(ZeroDivisionError):
        Run("paper", tmp_path, jobs=2).produce("t", Item("T", table))
    assert "[4/6] 2 to compute" in capsys.readouterr().err
    assert "| b | 98 | 1 |\n| c | ... | ... |" in (tmp_path / "t.partial.md").read_text()
    assert not (tmp_path / "t.md").exists()
    broken.clear()
    Run("paper", tmp_path, jobs=2).produce("t", Item("T", table))
    assert "| c | 99 | 1 |" in (tmp_path / "t.md").read_text()
    assert {x.name for x in tmp_path.iterdir()} == {"t.csv", "t.json", "t.md", "t.tex"}


def test_a_part_of_a_table_never_replaces_the_manuals(tmp_path, monkeypatch, capsys):
    for name in ("results/martingales", "results/comparing", "papers"):
        shutil.copytree(RESULTS.parent / name, tmp_path / name)
    shutil.copy(RESULTS / "reproducing.md", tmp_path / "results")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()}
    monkeypatch.setattr("rmjax.analysis._runs.fold_in", None)  # no repetition can be run

    def run(*arguments):
        main([*arguments, "--output", str(tmp_path / "results")])
        return capsys.readouterr().out

    part = run("martingales", "table-7", "--rows", "T=40*", "--columns", "Nested,LDR later")
    assert "| T=40 n=1000 | 406 ± 117 (403.6) | 11.3 ± 1.2 (10.0) |\n" in part
    assert "T=5 " not in part
    assert "from 2 runs" in run("martingales", "table-2", "--repetitions", "2")
    board = run("comparing", "leaderboard", "--rows", "estimate", "nested", "--columns", "put")
    assert [x.split()[1] for x in board.splitlines() if x[:2] == "| "][1:] == ["estimate", "nested"]
    for wrong, cause in [
        (["table-7", "--rows", "T=6"], '"T=5 n=1000"'),
        (["table-7", "--columns", "Nested,LDR"], '"LDR later"'),
        (["figure-2", "--rows", "T=5*"], "is a figure"),
        (["--rows", "T=5*"], "name one table"),
        (["table-7", "--quick"], "the manual's cells"),
        (["table-7", "--seed", "1"], "the manual's cells"),
    ]:
        with pytest.raises(SystemExit):
            run("martingales", *wrong)
        assert cause in capsys.readouterr().err
    assert all(path.read_bytes() == content for path, content in before.items())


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
