"""The manual's page on extending: its copy of `estimate` is the real one, and can be changed."""

import ast
import inspect
import re
from pathlib import Path

import jax
import pytest

import rmjax
from rmjax.estimators._estimate import _composition

PAGE = (Path(__file__).parents[1] / "docs" / "composing.md").read_text(encoding="utf-8")
BODY, *OTHERS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
SHORTFALL = 8.5075  # of the put, by quadrature


def run(*blocks):
    names = {}
    exec("\n".join(blocks), names)
    return names


def with_line(line):
    """The body, with this assignment in place of the one to the same name."""
    changed, count = re.subn(rf"(?m)^    {line.split()[0]} = .*$", f"    {line}", BODY)
    assert count == 1
    assert f"`{line}`" in PAGE
    return changed


@pytest.fixture(scope="module")
def page():
    return run(BODY, *OTHERS)


def test_the_page_shows_the_source_and_imports_only_public_names():
    tree = ast.parse(BODY)
    (shown,) = (node for node in tree.body if isinstance(node, ast.FunctionDef))
    (source,) = ast.parse(inspect.getsource(_composition)).body
    assert ast.unparse(shown.body) == ast.unparse(source.body), "Copy _composition to the page."
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.module == "rmjax"
            assert {alias.name for alias in node.names} <= set(rmjax.__all__)
    assert not re.search(r"\._", BODY)


def test_the_body_gives_the_answer_of_estimate(page):
    def figures(risk):
        own = risk.mean, risk.value_at_risk, risk.expected_shortfall, *risk.interval
        return [*map(float, own), risk.evaluations]

    expected = rmjax.estimate(page["key"], page["problem"], budget=1_000)
    assert figures(page["risk"]) == figures(expected)


@pytest.mark.parametrize(
    ("line", "changed"),
    [
        ("rows = sampler(drivers=rmjax.drivers.pseudo_random)", "gradient_evaluations"),
        ("fit = proxies.polynomial(degree=6)", "fit"),
    ],
)
def test_one_line_swaps_the_sampler_or_the_fit(page, line, changed):
    risk = run(with_line(line))["risk"]
    assert page["risk"].diagnostics[changed]
    assert not risk.diagnostics.get(changed)
    assert risk.evaluations == 1_000
    assert abs(risk.expected_shortfall - SHORTFALL) < 4 * risk.standard_errors["expected_shortfall"]


def test_a_users_own_parts_count_their_cost_and_are_confirmed(page):
    key, problem = jax.random.key(1), page["problem"]
    assert page["thrifty"](key, problem).evaluations == 20_000
    assert page["checked"].evaluations == 2 * 20_000 + 4_608  # nine replicates of 512
    assert page["fitted"].evaluations == 20_000
    assert page["sampled"].evaluations == pytest.approx(30_000, abs=10)
    for name in ("fitted", "sampled", "checked"):
        low, high = rmjax.verify(key, problem, page[name], samples=2**15).interval
        assert low < SHORTFALL < high


def test_the_body_that_release_76452d7_showed_still_works(key):
    problem, proxies = rmjax.problems.get("put"), rmjax.proxies
    training, checking = rmjax.split_budget(problem, 1_000)
    rows = rmjax.checked_derivatives(rmjax.sampler(derivatives=True))
    fits = {name: proxies.robust(fit) for name, fit in rmjax.candidates(problem).items()}
    fit = proxies.best_of(fits, trial_rows=4_096, handicap=1.02)
    learn = rmjax.regress(fit, rmjax.tail_focused(rows, fit), samples=training, outer=2**14)
    risk = rmjax.with_interval(learn, samples=checking)(key, problem)
    assert risk.diagnostics["held_out_errors"].keys() == fits.keys()
    assert risk.proxy.inputs == problem.dimension
    assert abs(risk.expected_shortfall - SHORTFALL) < 4 * risk.standard_errors["expected_shortfall"]
