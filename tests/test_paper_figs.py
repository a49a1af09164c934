import csv
import importlib

import jax
import numpy as np
import pytest

import rmjax
from paper_figs.__main__ import PAPERS, main
from paper_figs._run import Run
from paper_figs.martingales import today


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
    (tmp_path / "cells" / "a.json").write_text('{"experiment": "exp')
    assert run.cell("a", experiment, 4, size=1)["draw"] == pytest.approx(resumed)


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
