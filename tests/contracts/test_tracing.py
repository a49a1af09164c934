"""Early exercise and exposure under JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from tests.contracts.test_contracts import (
    SIZES,
    TIMES,
    bridged_stock,
    call_value,
    forward,
    price_of,
    put,
)


def test_a_price_under_jit_and_vmap(key, quick_jit):
    keys, spots = jax.random.split(key, 3), jnp.array([37.0, 41.0, jnp.nan])
    prices = quick_jit(jax.vmap(lambda key, spot: price_of(key, put(spot=spot))))(keys, spots)
    for k, spot in enumerate(spots[:2].tolist()):
        eager = price_of(keys[k], put(spot=spot))
        assert abs(prices.lower[k] - eager.lower) < 3 * eager.standard_errors["lower"]
        assert prices.standard_errors["lower"][k] < 3 * eager.standard_errors["lower"]
    assert np.isnan(prices.lower[2])


@pytest.mark.slow
def test_sensitivities_of_exposure_under_jit_and_vmap(key, quick_jit):
    """The drivers are out of time order, so the rotation is chosen under the trace too."""

    def figures(x):
        profile = rmjax.exposure(**SIZES)(key, forward(paths=bridged_stock, volatility=x[0]))
        both = jnp.array([profile.cva(x[1], 0.4, rule="period-end").value, profile.quantile[1]])
        return both, both

    def exact(volatility, hazard):
        defaults = -np.diff(np.exp(-hazard * np.append(0, TIMES[:-1])))
        cva = 0.6 * defaults @ call_value(100, TIMES[:-1], volatility)
        return np.array([cva, 100 * np.expm1(1.64485 * volatility * 0.5**0.5 - volatility**2 / 4)])

    x = np.array([[0.3, 0.02], [np.nan, 0.02]])
    slopes, values = quick_jit(jax.vmap(jax.jacrev(figures, has_aux=True)))(x)
    expected = [(exact(*x[0] + h) - exact(*x[0] - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(values[0], exact(*x[0]), rtol=0.02)
    np.testing.assert_allclose(slopes[0, 0], np.array(expected)[:, 0], rtol=0.03)
    assert float(slopes[0, 1, 0]) == pytest.approx(expected[0][1], rel=0.3)
    assert np.isnan(values[1]).all()


def test_a_fit_of_ones_own_can_be_traced(key):
    method = rmjax.early_exercise(rmjax.proxies.polynomial(degree=3), **SIZES, inner=0)
    assert jax.eval_shape(lambda key: method(key, put()).lower, key).shape == ()


@pytest.mark.parametrize(
    "method", [rmjax.early_exercise(), rmjax.exposure(initial_margin=0.99, margin_period=0.04)]
)
def test_the_defaults_lower_for_accelerators(key, method):
    whole = jax.jit(lambda key, spot: method(key, put(spot=spot)).blocks)
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(key, 36.0).mlir_module()
    assert "f64" not in text
    assert "callback" not in text


FIRST_CALLS = """
import re, sys, jax, rmjax
from pathlib import Path
def count(name, method, contract):
    jax.config.update("jax_dump_ir_to", str(folder := Path(sys.argv[1], name)))
    method(paths=512, training=1_024)(jax.random.key(0), contract())
    texts = [path.read_text() for path in folder.glob("*.mlir")]
    print(len(texts), sum(len(re.findall(r"(?m)^ +%", text)) for text in texts))
count("price", rmjax.early_exercise, rmjax.problems.max_call)
count("exposure", rmjax.exposure, rmjax.problems.swap)
"""


def test_a_first_price_and_exposure_compile_few_and_small_programs(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", FIRST_CALLS, str(tmp_path)])
    programs, operations = np.array(printed.split(), int).reshape(2, 2).T
    assert np.all((programs >= 8) & (programs <= [23, 19]))
    assert np.all(operations < [9_800, 13_400])
