"""Early exercise and exposure under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from rmjax import models
from tests.contracts.test_contracts import SIZES, forward, price_of, put, stock


def lower(key, spot):
    price = price_of(key, put(spot=spot))
    return price.lower, price.standard_errors["lower"]


def positive(key, spot):
    def out_of_time_order(z):
        return stock(models.brownian_bridge(z), 2.5 * spot)

    profile = rmjax.exposure(**SIZES)(key, forward(paths=out_of_time_order))
    return profile.expected_positive[1], profile.standard_errors["expected_positive"][1]


@pytest.mark.parametrize("figure", [lower, positive])
def test_jit_of_vmap_of_grad_agrees_with_eager_calls(key, quick_jit, figure):
    keys, spots = jax.random.split(key, 3), jnp.array([37.0, 41.0, jnp.nan])
    whole = quick_jit(jax.vmap(jax.value_and_grad(figure, 1, has_aux=True)))
    (values, errors), slopes = whole(keys, spots)
    for k, spot in enumerate(spots[:2].tolist()):
        expected, error = figure(keys[k], spot)
        assert abs(values[k] - expected) < 3 * error
        assert errors[k] < 3 * error
        difference = figure(keys[k], spot + 0.5)[0] - figure(keys[k], spot - 0.5)[0]
        assert float(slopes[k]) == pytest.approx(float(difference), rel=0.03)
    assert np.isnan(values[2])


@pytest.mark.parametrize(
    "method", [rmjax.early_exercise(), rmjax.exposure(initial_margin=0.99, margin_period=0.04)]
)
def test_the_defaults_lower_for_accelerators(key, method):
    whole = jax.jit(lambda key, spot: method(key, put(spot=spot)).blocks)
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(key, 36.0).mlir_module()
    assert "f64" not in text
    assert "callback" not in text
