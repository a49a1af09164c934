import csv
import functools
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import rmjax

NORMAL = rmjax.Problem(lambda z: z, lambda s, z: s[0] + z[0], 1, 1, exact=lambda s: s[0])
VAR = stats.norm.ppf(0.99)
SHORTFALL = stats.norm.pdf(VAR) / 0.01
TRUTH = {"value_at_risk": VAR, "expected_shortfall": SHORTFALL}
compare = functools.partial(rmjax.compare, progress=False, truths=TRUTH)


def noisy(key, problem, budget, level=0.99, bias=0.0):
    """Its errors are normal, with a deviation of `10 / sqrt(budget)` that it knows."""
    error = 10 / budget**0.5
    miss = bias + error * np.random.default_rng(np.asarray(jax.random.key_data(key))).normal()
    figure = SHORTFALL + miss
    return rmjax.Risk(
        0.0,
        VAR + miss,
        figure,
        level,
        budget,
        interval=(figure - error, figure + error),
        standard_errors={"expected_shortfall": error},
        diagnostics={"gradient_evaluations": budget // 2},
    )


def test_the_figures_of_an_estimator_whose_errors_are_known(key):
    estimators = {"fair": noisy, "high": functools.partial(noisy, bias=0.1)}
    result = compare(key, NORMAL, estimators, [1e4, 100], 400)
    _, fair, _, high = result.records("expected_shortfall")
    assert abs(high["bias"] - 0.1) < 4 * high["bias_error"]
    assert abs(high["deviation"] - 0.1) < 4 * high["deviation_error"]
    assert abs(high["rmse"] - 0.1 * 2**0.5) < 4 * high["rmse_error"]
    errors = [fair[f"{name}_error"] for name in ("bias", "deviation", "rmse")]
    assert errors == pytest.approx([0.005, 0.1 / 800**0.5, 0.1 / 800**0.5], rel=0.3)
    assert fair["interval_coverage"] == pytest.approx(0.683, abs=4 * 0.023)
    assert fair["two_error_coverage"] == pytest.approx(0.954, abs=4 * 0.011)
    assert (fair["evaluations"], fair["gradient_evaluations"]) == (10_000, 5_000)
    slope, error = result.slopes()["problem", "fair"]
    assert abs(slope + 0.5) < 4 * error < 0.06
    assert "| fair | 1.0 | **" in result.leaderboard(style="markdown")


def test_every_form_of_estimator_gets_the_budget_and_the_level(key):
    forms = [
        lambda key, problem, level, calls: noisy(key, problem, calls, level),
        lambda key, problem, **settings: noisy(key, problem, **settings),
        lambda key, problem, *, budget=7, level=0.5: noisy(key, problem, budget, level),
        lambda size, /, level: functools.partial(noisy, budget=size, level=level),
        lambda *, budget, level=0.5: functools.partial(noisy, budget=budget, level=level),
        functools.partial(noisy, budget=100, level=0.9),
        noisy,
    ]
    rows = compare(key, [NORMAL], forms, 100, 2, level=0.9).records("value_at_risk")
    assert len({row["estimator"] for row in rows}) == len(forms)
    assert {(r["status"], r["evaluations"], r["bias"]) for r in rows} == {
        ("ok", 100, rows[0]["bias"])
    }


def test_failures_stay_in_their_cells(key):
    estimators = {
        "raises": lambda key, problem: 1 / 0,
        "number": lambda key, problem: 2.3,
        "nan": functools.partial(noisy, bias=np.nan),
        "level": functools.partial(noisy, level=0.9),
        "greedy": functools.partial(noisy, budget=200),
        "fine": noisy,
    }
    result = compare(key, NORMAL, estimators, 100, 2)
    causes = "ZeroDivision", "rmjax.Risk", "not finite", "level 0.9", "overspent: 200", "ok"
    assert all(cause in cell.status for cause, cell in zip(causes, result.cells, strict=True))
    assert "ZeroDivision" in str(result)
    assert result.leaderboard().splitlines()[4].startswith("fine")
    json.dumps(result.records(), allow_nan=False)


def test_a_killed_run_resumes_and_a_changed_estimator_is_noticed(key, tmp_path):
    calls, bias = [], 0.0

    def mine(key, problem, budget):
        calls.append(budget)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return noisy(key, problem, budget, bias=bias)

    def run(**options):
        return compare(key, NORMAL, {"a/b": mine}, 100, 5, **options).records()[0]["bias"]

    with pytest.raises(KeyboardInterrupt):
        run(folder=tmp_path)
    resumed = run(folder=tmp_path)
    assert len(calls) == 4 + 1 + 2  # the first repetition again, and the two that were missing
    assert resumed == run()
    bias = 0.01
    assert run(folder=tmp_path) == pytest.approx(resumed + 0.01)
    named, paid, bias = run(folder=tmp_path, version=1), len(calls), 0.02
    assert (run(folder=tmp_path, version="1"), len(calls)) == (named, paid)
    assert run(folder=tmp_path, version=2) == pytest.approx(resumed + 0.02)
    with pytest.raises(TypeError, match="version must be"):
        run(version=1.5)


@pytest.mark.parametrize("kind", ["formula", "numpy", "given"])
def test_the_truth_and_its_error(key, kind):
    states = stats.norm.ppf((np.arange(1_000) + 0.5) / 1_000)
    problem = {
        "formula": NORMAL,
        "numpy": rmjax.Problem.from_numpy(lambda z: z[:, 0], lambda s, z: s + z[:, 0], 1, 1),
        "given": rmjax.Problem.from_scenarios(states, lambda s, z: s + z[:, 0], 1, batched=True),
    }[kind]
    expected = TRUTH | {"mean": 0, "loss_probability": stats.norm.sf(2)}
    if kind == "given":
        expected |= {"value_at_risk": states[989], "expected_shortfall": states[990:].mean()}
        expected["loss_probability"] = np.mean(states > 2)
    result = compare(key, problem, ["jackknife"], 20_000, 2, threshold=2, truths=None)
    values, errors, *_ = result.truths["problem"]
    for name, value in expected.items():
        assert abs(values[name] - value) < 5 * errors[name] + 1e-5 < 0.01
    assert result.records("loss_probability")[0]["rmse"] < 0.02


def test_every_output(key, tmp_path):
    result = compare(key, {"50%_a": NORMAL}, [noisy], [100, 400], 3)
    for suffix in ("csv", "md", "tex", "png"):
        result.write(tmp_path / f"a.{suffix}")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(row["rmse"]) for row in rows] == list(result.to_frame()["rmse"])
    assert "| noisy | 400 | 3 |" in (tmp_path / "a.md").read_text(encoding="utf-8")
    assert r"50\%\_a" in (tmp_path / "a.tex").read_text(encoding="utf-8")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    slope = result.slopes()["50%_a", "noisy"][0]
    assert result.plot().legends[0].texts[0].get_text() == f"noisy, slope\xa0{slope:.2f}"


def test_the_table_and_the_plot_suit_a_paper(key, tmp_path):
    estimators = {f"_method ${k}$": functools.partial(noisy, bias=k / 9) for k in range(14)}
    estimators |= {
        "a long name " * 9: lambda key, problem: 1 / 0,
        "greedy": lambda key, problem: noisy(key, problem, 500),
    }
    result = compare(key, NORMAL, estimators, 100, 3)
    for k, cell in enumerate(result.cells):
        for run in cell.runs:
            run |= {"seconds": 0.021 + k / 1e3, "warning": "A doubt of many words."}
    table = result.table(style="latex")
    assert "Estimator & Bias & RMSE & In 2 s.e. & Warm s \\" in table
    assert all(
        x in table for x in ("greedy†‡", "& failed &", "Budget: 100. Runs: 3.", r"\_method \$")
    )
    assert not re.search("doubt|ZeroDivision", table)
    figure = result.plot()
    figure.draw_without_rendering()
    (axes,), (legend,) = figure.axes, figure.legends
    labels = [x.get_window_extent() for x in axes.get_xticklabels(which="both") if x.get_text()]
    assert len(labels) > 1
    assert all(box.count_overlaps(labels) == 1 for box in labels)
    assert legend.texts[0].get_text() == r"_method \$0\$"
    assert legend.texts[14].get_text().endswith("no result")
    assert 0 <= legend.get_window_extent().x0 < legend.get_window_extent().x1 <= figure.bbox.x1


def test_runs_of_another_rmjax_are_checked_and_never_lost(key, tmp_path, capsys):
    def run(count):
        methods = {"same": noisy, "changed": noisy}
        return compare(key, NORMAL, methods, 100, count, folder=tmp_path, version=1).cells

    def age(name, shift, **fields):
        """As a release wrote it, with no digest of its code."""
        path = tmp_path / "problem" / f"{name}-100.json"
        saved = json.loads(path.read_text())
        del saved["code"]
        for row in saved["rows"]:
            row |= {"capital": row["capital"] + shift, "seconds": 7}
        path.write_text(text := json.dumps(saved | {"rmjax": rmjax.__version__} | fields))
        return text

    fresh, _ = run(3)
    _, old = age("same", 0), age("changed", 0.1)
    same, changed = run(4)
    assert list(same.column("seconds") == 7) == [True, True, True, False]
    assert list(changed.column("capital")[:3]) == list(fresh.column("capital"))
    assert (tmp_path / "problem" / "changed-100.earlier-1.json").read_text() == old
    assert re.search("(?s)same-100.*keeping.*changed-100.*again", capsys.readouterr().err)
    published = age("changed", 0.1, code="any")
    assert run(4)[1].column("capital") == pytest.approx(same.column("capital") + 0.1)
    assert list(run(5)[1].column("capital")[:4]) == list(same.column("capital"))
    assert (tmp_path / "problem" / "changed-100.earlier-2.json").read_text() == published


def test_the_manual_puts_a_new_estimator_on_the_leaderboard(monkeypatch, tmp_path, capsys):
    page = (Path(__file__).parents[2] / "docs" / "comparing.md").read_text(encoding="utf-8")
    code, names = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {}
    monkeypatch.chdir(tmp_path)
    exec(code, names)
    assert len(code.splitlines()) < 20
    assert {cell.status for cell in names["result"].cells} == {"ok"}
    assert re.search(r"^mine +\d.* ± ", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"problems": "putt"}, "putt"),
        ({"problems": [3]}, "rmjax.Problem"),
        ({"estimators": "jacknife"}, "Unknown method"),
        ({"estimators": rmjax.nested}, "Wrap a factory"),
        ({"estimators": []}, "number of estimators"),
        ({"budgets": [10.5]}, "integer"),
        ({"repetitions": 0}, "repetitions"),
        ({"level": {"other": 0.9}}, "names 'other'"),
        ({"threshold": np.inf}, "finite"),
        ({"truths": {"problem": {"var": 2}}}, "value_at_risk"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(key, changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        compare(key, **{"problems": NORMAL, "estimators": noisy} | changes)


def test_runs_mapped_on_the_device_give_the_same_figures_and_resume(key, tmp_path):
    estimators = {"traced": rmjax.nested(outer=2_000, inner=2), "python": noisy}
    options = {"threshold": 2.0, "folder": tmp_path, "parallel": True}
    begun = compare(key, NORMAL, estimators, 4_000, 2, **options)
    mapped = compare(key, NORMAL, estimators, 4_000, 3, **options)
    in_turn = compare(key, NORMAL, estimators, 4_000, 3, threshold=2.0)
    for cell, first, other in zip(mapped.cells, begun.cells, in_turn.cells, strict=True):
        assert (cell.status, cell.runs[:2]) == ("ok", first.runs)
        for name in ("capital", "loss_probability", "evaluations"):
            assert cell.column(name) == pytest.approx(other.column(name), rel=1e-5)
    cold, warm = begun.cells[0].column("seconds")
    assert cold > 3 * warm > 0


def test_cells_of_equal_time_fill_it_and_resume(key, tmp_path, monkeypatch):
    clock, given = [0.0], []
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def slow(key, problem, budget):
        clock[0] += 0.1 + budget / 1e6
        return noisy(key, problem, budget)

    def timed(key, problem, budget=10, seconds=None):
        given.append(seconds)
        clock[0] += seconds
        return noisy(key, problem, int(1e7 * seconds) + len(given))

    estimators = [slow, timed, lambda key, problem, budget: 1 / 0]
    options = {"seconds": [4, 1], "repetitions": 5, "folder": tmp_path}
    result = compare(key, NORMAL, estimators, **options)
    rows = result.records("expected_shortfall")
    assert [row["warm_seconds"] for row in rows[:4]] == pytest.approx([1, 4, 1, 4], rel=0.1)
    assert [row["status"][:6] for row in rows] == ["ok"] * 4 + ["failed"] * 2
    assert "at a warm time of 4 s" in result.leaderboard()
    assert [axes.get_xlabel() for axes in result.plot().axes] == ["Warm seconds"]
    assert compare(key, NORMAL, estimators, **options).cells == result.cells
    assert given == [1] * 5 + [4] * 5 + [1, 4]
    (hurried,) = compare(key, NORMAL, slow, seconds=1e-3, repetitions=1).cells
    assert hurried.budget == 1_000  # the least that is tried
    for wrong in ({"seconds": 0}, {"seconds": 1, "budgets": 500}):
        with pytest.raises(ValueError, match="seconds"):
            compare(key, NORMAL, slow, **wrong)
