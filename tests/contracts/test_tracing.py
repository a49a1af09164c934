"""Early exercise and exposure under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from rmjax import models
from tests.contracts.test_contracts import SIZES, call_value, forward, linear, price_of, put, stock


def lower(key, spot):
    price = price_of(key, put(spot=spot))
    return price.lower, price.standard_errors["lower"]


def positive(key, spot):
    profile = rmjax.exposure(**SIZES)(key, forward(paths=lambda z: stock(z, 2.5 * spot)))
    return profile.expected_positive[1], profile.standard_errors["expected_positive"][1]


@pytest.mark.parametrize("figure", [lower, positive])
def test_jit_of_vmap_of_grad_agrees_with_eager_calls(key, figure):
    keys, spots = jax.random.split(key), jnp.array([37.0, 41.0])
    (values, _), slopes = jax.jit(jax.vmap(jax.value_and_grad(figure, 1, has_aux=True)))(
        keys, spots
    )
    for own, spot, value, slope in zip(keys, spots.tolist(), values, slopes, strict=True):
        expected, error = figure(own, spot)
        assert abs(value - expected) < 3 * error
        difference = figure(own, spot + 0.5)[0] - figure(own, spot - 0.5)[0]
        assert float(slope) == pytest.approx(float(difference), rel=0.03)


@pytest.mark.parametrize(
    "method", [rmjax.early_exercise(), rmjax.exposure(initial_margin=0.99, margin_period=0.04)]
)
def test_the_defaults_lower_for_accelerators(key, method):
    whole = jax.jit(lambda key, spot: method(key, put(spot=spot)).blocks)
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(key, 36.0).mlir_module()
    assert "f64" not in text
    assert "callback" not in text


def test_traced_parameters_out_of_time_order_and_out_of_their_domain(key):
    def bounds(variance):
        def paths(z):
            return stock(models.brownian_bridge(z), volatility=jnp.sqrt(variance))

        price = price_of(key, linear(call=1, paths=paths))
        return price.lower, price.upper

    compiled = jax.jit(bounds)
    np.testing.assert_allclose(compiled(0.09), call_value()[-1], atol=0.3)
    assert np.isnan(compiled(-0.09)).all()
