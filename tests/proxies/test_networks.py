"""Deep networks. The saved fixtures pin their layers, and test_differential.py trains them."""

import jax
import numpy as np
import pytest

import rmjax
from rmjax import proxies

X = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)


def test_the_reported_loss_is_that_of_the_proxy_at_each_point(key, quick_jit):
    generator = np.random.default_rng(1)
    y, dydx = 3 + generator.normal(size=(64, 2)), generator.normal(size=(64, 2, 3))
    p = generator.dirichlet(np.ones(64))
    network = proxies.mlp(hidden=(4,), output="exp", epochs=1, validation=0)
    proxy = proxies.differential(network, per_input=False)(key, rmjax.Sample(X, y, dydx, weights=p))
    found = quick_jit(jax.vmap(lambda x: (proxy(x), jax.jacobian(proxy)(x))))(X)
    misses, gaps = np.asarray(found[0]) - y, np.asarray(found[1]) - dydx
    spreads, scales = (np.sqrt(p @ (v - p @ v) ** 2) for v in (X, y))
    on_slopes = (
        p @ np.sum((gaps * spreads) ** 2, axis=2) / (p @ np.sum((dydx * spreads) ** 2, axis=2))
    )
    expected = (np.mean(p @ (misses / scales) ** 2) + np.mean(on_slopes)) / 2
    assert proxy.report.loss == pytest.approx(expected, rel=1e-4)


def test_the_lstm_has_the_papers_size(key):
    sample = rmjax.Sample(np.zeros((20, 240)), np.zeros(20))
    assert jax.eval_shape(proxies.lstm(), key, sample).report.coefficients == 35_729
