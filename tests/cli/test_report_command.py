"""`rmjax report`, on a model whose value is normal."""

import base64
import json
import re
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from scipy import stats

import rmjax

MARKUP, LETTERS = '<b>"$x^$" & {{ 1 }}', "金利 ставка"
MODEL = f"""
import numpy as np, rmjax

def inner(state, z):
    return 10 + 3 * state["<i>"][:, 0] + 4 * state["<i>"][:, 1] + z[:, 0]

problem = rmjax.Problem.from_numpy(lambda z: {{"<i>": z}}, inner, 2, 1)
states = {{"<i>": np.random.default_rng(0).normal(size=(2_000, 2))}}
given = rmjax.Problem.from_scenarios(states, inner, 1, batched=True)
today = 9.0
factors = {{{MARKUP!r}: [0], {LETTERS!r}: [1]}}
overlapping = {{"a": [0], "b": [0, 1]}}
"""
LINE, QUANTILE = "report life.py:problem --output r.html --budget 2000", stats.norm.ppf(0.995)


class Page(HTMLParser):
    """The text, the tags and the addresses of a report."""

    def __init__(self):
        super().__init__()
        self.text, self.tags, self.addresses = "", set(), []
        self.feed(Path("r.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [x for name, x in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def run(run, monkeypatch):
    Path("life.py").write_text(MODEL, encoding="utf-8")
    monkeypatch.setattr(sys, "path", [*sys.path])
    return run


def test_the_figures_are_right_and_names_stay_text(run):
    code, out, err = run(f"{LINE} --save q4.rmjax --json")
    assert code == 0
    assert "Warning" not in err
    record, page = json.loads(out), Page()
    capital, error = record["solvency_capital"], record["standard_errors"]["solvency_capital"]
    assert abs(capital - (1 + 5 * QUANTILE)) < 4 * error < 0.2
    assert f"Solvency capital at 99.5%: {capital:.1f}"[:-1] in page.text
    for name, deviation in (MARKUP, 3), (LETTERS, 4):
        value, error = record["explanation"]["factors"][name]["standalone"].values()
        assert abs(value - deviation * QUANTILE) < 4 * error < 0.3
    (ruin,) = record["explanation"]["ruins"]
    np.testing.assert_allclose(ruin["drivers"], QUANTILE * np.array([0.6, 0.8]), atol=0.1)
    assert ruin["state"] == pytest.approx({f"<i>[{i}]": x for i, x in enumerate(ruin["drivers"])})
    assert "passed its validation" in page.text

    assert not page.tags & {"b", "i", "script", "link"}
    assert [x.partition(",")[0] for x in page.addresses] == 2 * ["data:image/svg+xml;base64"]
    plot = ElementTree.fromstring(base64.b64decode(page.addresses[1].partition(",")[2]))
    for text in page.text, "".join(plot.itertext()):
        assert MARKUP in text
        assert LETTERS in text

    names = {"jax": jax}
    exec(MODEL + re.search(r"from rmjax import .*\n.*\n.*", page.text)[0], names)
    assert float(names["risk"].solvency_capital) == capital
    assert float(rmjax.load("q4.rmjax").solvency_capital) == capital

    code, out, _ = run(
        f"{LINE} --start q4.rmjax --today -1 --seed 1 --validation-budget 1e4 --json"
    )
    record = json.loads(out)
    error = record["standard_errors"]["solvency_capital"]
    assert abs(record["solvency_capital"] - (11 + 5 * QUANTILE)) < 4 * error
    assert "q4.rmjax" in record["files"]


def test_given_scenarios_have_no_factors_and_a_validation_that_is_not_passed_comes_first(run):
    Path("life.py").write_text(MODEL.replace("today", "unused"), encoding="utf-8")
    strict = "--validation-tolerance 1e-7 --scenario-tolerance 1e-7 --validation-budget 1e5"
    code, out, _ = run(f"{LINE.replace(':problem', ':given')} {strict}")
    assert code == 0
    for text in out, Page().text:
        assert "was given its scenarios" in text
        assert "no solvency capital" in text
    assert re.search("Validation: (failed|undecided)", out)
    assert re.search("FAILED|UNDECIDED", Page().text.partition("Value at risk")[0])


def test_a_problem_without_a_proxy_of_its_value_is_refused_at_once(run):
    code, _, err = run("report gmwb --output r.html")
    assert code == 1
    assert "`rmjax run`" in err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--output life.py", "would overwrite"),
        ("--output figures.csv", "end --output in .html"),
        ("--output nowhere/r.html", "no folder"),
        ("--save r.html", "would overwrite"),
        ("--start life.py --save life.py", "would overwrite"),
        ("--start missing.rmjax", "missing.rmjax"),
        ("--today price", "defines no 'price'"),
        ("--today factors", "today must be one number"),
        ("--factors today", "must be a dictionary"),
        ("--factors life.py:overlapping", "share driver 0"),
        ("--level 99.5", "99% is 0.99"),
        ("--seconds 1", "Give only one"),
        ("--validation-tolerance 2", "2% is 0.02"),
    ],
)
def test_mistakes_are_refused_before_any_work(run, options, cause):
    Path("life.py").write_text(MODEL.replace("return 10", "return 1 / 0"), encoding="utf-8")
    code, out, err = run(f"{LINE} {options}")
    assert (code, out) == (1, "")
    assert cause in err
    assert not Path("r.html").exists()
