"""The manual's page on extending: its copy of `estimate` is the real one, and can be changed."""

import contextlib
import re
from pathlib import Path

import jax
import pytest

import rmjax

PAGE = (Path(__file__).parents[1] / "docs" / "composing.md").read_text(encoding="utf-8")
BODY, *OTHERS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
SHORTFALL = 8.5075  # of the put, by quadrature


def run(*blocks):
    names = {}
    exec("\n".join(blocks), names)
    return names


def with_line(line):
    """The body, with this assignment in place of the one to the same name."""
    changed, count = re.subn(rf"(?m)^{line.split()[0]} = .*$", line, BODY)
    assert count == 1
    assert f"`{line}`" in PAGE
    return changed


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("page")):
        return run(BODY, *OTHERS)


def test_the_page_uses_only_public_names():
    assert not re.search(r"[. ]_\w", "\n".join([BODY, *OTHERS]))


def test_the_body_gives_the_answer_of_estimate(page):
    def figures(risk):
        own = risk.mean, risk.value_at_risk, risk.expected_shortfall, *risk.interval
        return [*map(float, own), risk.evaluations]

    expected = rmjax.estimate(page["key"], page["problem"], budget=4_000)
    assert figures(page["risk"]) == figures(expected)


def test_one_line_changes_the_method(page):
    line = "plan = dataclasses.replace(engine.plan_for(problem, 4_000), derivatives=False)"
    risk = run(with_line(line))["risk"]
    assert page["risk"].diagnostics["used_derivatives"]
    assert not risk.diagnostics["used_derivatives"]
    assert risk.evaluations == page["risk"].evaluations
    assert abs(risk.expected_shortfall - SHORTFALL) < 4 * risk.standard_errors["expected_shortfall"]


def test_the_samplers_and_fits_compose_an_estimator_like_it(page):
    risk = page["composed"]
    assert risk.proxy.inputs == page["problem"].dimension
    assert abs(risk.expected_shortfall - SHORTFALL) < 4 * risk.standard_errors["expected_shortfall"]


def test_a_users_own_parts_count_their_cost_and_are_confirmed(page):
    key, problem = jax.random.key(1), page["problem"]
    assert page["thrifty"](key, problem).evaluations == 20_000
    assert page["checked"].evaluations == 2 * 20_000 + 4_608  # nine replicates of 512
    assert page["fitted"].evaluations == 20_000
    assert page["sampled"].evaluations == 20_000
    assert page["later"].expected_shortfall == pytest.approx(SHORTFALL, rel=0.02)
    for name in ("fitted", "sampled", "checked"):
        low, high = rmjax.verify(key, problem, page[name], samples=2**15).interval
        assert low < SHORTFALL < high
