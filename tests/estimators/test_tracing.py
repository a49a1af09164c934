"""What `estimate` compiles and traces again, and which of its steps run under `jit`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax

BUDGET = 600
TRACES = 3  # when it is built, when it is first used, and with more drivers, to find short slices


def model(payoff):
    """A problem, and the list of the times that its payoff was traced."""
    traces = []

    def inner(prices, z):
        traces.append(None)
        return payoff(jnp.mean(prices * jnp.exp(0.2 * z)))

    return rmjax.Problem(lambda z: 100 * jnp.exp(0.2 * z), inner, 2, 2), traces


def collar(strike):
    return model(lambda basket: -jnp.clip(basket, strike, 120.0))


@pytest.fixture(scope="module")
def first():
    problem, traces = collar(90.0)
    return problem, traces, rmjax.estimate(jax.random.key(0), problem, budget=BUDGET)


def test_other_seeds_and_budgets_compile_nothing_and_read_the_model_once(first, compiled):
    problem, traces, _ = first
    with compiled() as names:
        for seed, budget in enumerate((BUDGET, 660, 3_000, 8_000)):
            rmjax.estimate(jax.random.key(seed), problem, budget=budget)
    assert names == []
    assert len(traces) == TRACES + 4


FIRST_CALL = """
import re, sys, jax, jax.numpy as jnp, rmjax
from pathlib import Path
def grow(price, z):
    return price * jnp.exp(0.2 * z[0] - 0.02)
put = rmjax.Problem(lambda z: grow(100, z), lambda s, z: jnp.maximum(100 - grow(s, z), 0), 1, 1)
key = jax.random.key(0)
jax.config.update("jax_dump_ir_to", sys.argv[1])
rmjax.estimate(key, put, **eval(sys.argv[2])).capital
texts = [path.read_text() for path in Path(sys.argv[1]).glob("*.mlir")]
print(len(texts), sum(len(re.findall(r"(?m)^ +%", text)) for text in texts))
"""


@pytest.mark.parametrize("size", [{}, {"budget": 10_000}, {"seconds": 0.2}], ids=str)
def test_a_first_call_compiles_few_and_small_programs(tmp_path, size):
    command = [sys.executable, "-c", FIRST_CALL, str(tmp_path), repr(size)]
    programs, operations = map(int, subprocess.check_output(command).split())
    assert 5 <= programs <= 12
    assert operations < 7_500


def test_another_strike_in_a_closure_compiles_nothing(key, first, compiled):
    with compiled() as names:
        risk = rmjax.estimate(key, collar(95.0)[0], budget=BUDGET)
    assert names == []
    assert risk.mean < first[2].mean - 1


@pytest.mark.parametrize(
    "payoff",
    [lambda x: x + 50.0 * (x > 100), lambda x: jnp.sqrt(1 + (x - 100) ** 2)],
    ids=["jump", "smooth"],
)
def test_another_payoff_compiles_only_its_simulation(key, first, compiled, payoff):
    problem, traces = model(payoff)
    with compiled() as names:
        rmjax.estimate(key, problem, budget=BUDGET)
    assert names == ["jit(observe)", "jit(simulate)"]
    assert len(traces) == TRACES


LINEAR = rmjax.Problem(lambda z: 1 + 2 * z[0], lambda s, z: s + 0.1 * z[0], 1, 1)
QUANTILE = stats.norm.ppf(0.99)
SHORTFALL = 1 + 2 * stats.norm.pdf(QUANTILE) / 0.01


def test_measure_runs_under_jit_and_grad(key):
    def shortfall(slope):
        risk = rmjax.measure(key, LINEAR, lambda s: slope * s[0], inputs="state", outer=2**14)
        return risk.expected_shortfall

    value, slope = jax.jit(jax.value_and_grad(shortfall))(2.0)
    assert value == pytest.approx(float(shortfall(2.0)), rel=1e-5)
    assert slope == pytest.approx(SHORTFALL, rel=0.005)


def test_tail_mixture_runs_under_jit(key):
    found = jax.jit(lambda key: rmjax.tail_mixture(key, LINEAR, lambda z: -z[0], scenarios=2**11))
    shifts, shares = found(key)
    # The means of the ideal densities for VaR and for ES are 2.67 and 2.95.
    assert -3 < np.average(shifts[:, 0], weights=shares) < -2.6


def test_with_interval_and_so_verify_run_under_jit(key, quick_jit):
    later = rmjax.regress_later(rmjax.proxies.polynomial(degree=1), samples=64, outer=2**10)
    risk = quick_jit(rmjax.with_interval(later, samples=256))(key, LINEAR)
    low, high = risk.interval
    assert low < SHORTFALL < high < low + 0.01 * SHORTFALL
    assert risk.evaluations == 64 + 256
