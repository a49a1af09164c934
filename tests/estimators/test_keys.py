"""Problems whose functions take a key."""

import functools
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import proxies

TAIL = stats.gamma.ppf(0.99, 4)
TRUTH = {"mean": 4, "value_at_risk": TAIL, "expected_shortfall": 4 * stats.gamma.sf(TAIL, 5) / 0.01}
COUNTS = rmjax.Problem.from_keys(
    lambda key: jax.random.gamma(key, 4.0), lambda s, key: jax.random.poisson(key, s)
)
LINE, NORMAL = proxies.polynomial(degree=1), stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01


def normal(inner=lambda s, key: s + jax.random.normal(key), size=1.0):
    return rmjax.Problem.from_keys(lambda key: size * jax.random.normal(key), inner)


def assert_right(risk, truth, most):
    for name, value in truth.items():
        assert abs(getattr(risk, name) - value) < 4 * risk.standard_errors[name] < most


def test_counts_are_estimated_without_their_derivatives_or_a_warning(key):
    risk = rmjax.estimate(key, COUNTS)
    assert_right(risk, TRUTH, 0.8)
    assert not risk.diagnostics["used_derivatives"]
    assert risk.proxy(4.0) == pytest.approx(4, abs=0.1)
    assert not risk.verdicts["derivatives_refused"]


def test_scenarios_and_paths_get_independent_keys(key):
    problem = normal(lambda s, key: jax.random.normal(key))
    sample = rmjax.sampler(inputs="state")(key, problem, 8_192)
    x, y = np.asarray(sample.x[:, 0]), np.asarray(sample.y)
    assert min(stats.kstest(x, "norm").pvalue, stats.kstest(y, "norm").pvalue) > 1e-4
    assert max(abs(np.corrcoef(x, y)[0, 1]), abs(np.corrcoef(x[1:], x[:-1])[0, 1])) < 4 / 8_192**0.5


@pytest.mark.parametrize(
    ("inner", "kept"),
    [
        (lambda s, key: jnp.maximum(s + jax.random.normal(key), 0), True),
        (lambda s, key: s + 2 * jax.random.bernoulli(key, jax.nn.sigmoid(s)), False),
    ],
)
def test_derivatives_are_kept_only_if_they_explain_the_changes(key, inner, kept):
    rows = rmjax.checked_derivatives(rmjax.sampler(inputs="state", derivatives=True))
    sample = rows(key, normal(inner), 4_096)
    assert (sample.dydx is not None, sample.evaluations) == (kept, 4_096)


@pytest.mark.slow
def test_refined_errors_are_calibrated(key):
    problem = normal()
    rough = rmjax.measure(key, problem, lambda x: -x[0], inputs="state", outer=1_024)
    refine = functools.partial(rmjax.refine, samples=2**20, scenarios=2**17, fit=LINE)
    risks = [refine(x, problem, rough) for x in jax.random.split(key, 16)]
    scores = [(x.capital - NORMAL) / x.standard_errors["capital"] for x in risks]
    assert 1e-3 < stats.chi2.cdf(np.sum(np.square(scores)), 16) < 1 - 1e-3


def test_jit_and_grad_pass_through(key):
    line = rmjax.with_gradient(rmjax.regress_now(LINE, samples=4_096, outer=2**16))

    def shortfall(size):
        return line(key, normal(size=size)).expected_shortfall

    value, slope = jax.jit(jax.value_and_grad(shortfall))(3.0)
    assert (float(value) / 3, float(slope)) == pytest.approx((NORMAL, NORMAL), abs=0.1)
    measures = {"expectile": rmjax.measures.expectile}
    whole = jax.eval_shape(lambda key: rmjax.estimate(key, normal(), measures=measures), key)
    assert whole.mean.shape == whole.measures["expectile"].shape == ()


def test_nested_simulation(key):
    risk = rmjax.nested(outer=8_192, inner=64)(key, normal())
    assert abs(risk.capital - NORMAL * (1 + 1 / 64) ** 0.5) < 4 * 4.6 / 8_192**0.5


@pytest.mark.parametrize(
    "use",
    [
        rmjax.regress_later(LINE, samples=64),
        rmjax.importance_sampled(rmjax.nested(outer=128, inner=1)),
        lambda key, problem: rmjax.sampler()(key, problem, 8),
        lambda key, problem: rmjax.simulate(key, problem, 8, stretch=1),
        lambda key, problem: rmjax.tail_mixture(key, problem, jnp.sum),
        lambda key, problem: rmjax.antithetic(problem),
        lambda key, problem: rmjax.tilt(problem, jnp.ones(4)),
        lambda key, problem: rmjax.widened(problem, 2),
    ],
)
def test_what_needs_normal_drivers_says_so_and_spends_nothing(key, use):
    calls = []

    def inner(state, key):
        jax.debug.callback(calls.append, state)
        return state + jax.random.normal(key)

    with pytest.raises(TypeError, match="needs normal drivers"):
        use(key, normal(inner))
    assert calls == []


def test_the_command_line(run, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("claims.py").write_text(
        "import jax, rmjax\n"
        "problem = rmjax.Problem.from_keys(\n"
        "    lambda key: jax.random.gamma(key, 4.0), lambda s, key: jax.random.poisson(key, s))\n"
    )
    record = json.loads(run("run claims.py:problem --measure loss-probability=8 --json")[1])
    name = "loss-probability=8"
    assert (
        abs(record["measures"][name] - stats.gamma.sf(8, 4)) < 4 * record["standard_errors"][name]
    )
    assert name in run("run claims.py:problem --measure loss-probability=8")[1]
    assert "Unknown measure" in run("run claims.py:problem --measure median")[2]
    assert "does not apply" in run("run claims.py:problem --method nested --measure spectral")[2]


def test_a_function_of_a_key_given_drivers_is_pointed_to_from_keys(key):
    with pytest.raises(TypeError, match="from_keys"):
        rmjax.estimate(key, rmjax.Problem(jax.random.normal, lambda s, z: s + z[0], 1, 1))


def test_a_book_takes_positions_with_keys(key):
    def positions(state, key):
        return jnp.stack([state, -0.5 * state]) + jax.random.normal(key, (2,))

    risk = rmjax.estimate_book(key, normal(), positions, budget=100_000).risk(jnp.ones(2))
    assert abs(risk.capital - NORMAL / 2) < 4 * risk.standard_errors["capital"] < 0.4
