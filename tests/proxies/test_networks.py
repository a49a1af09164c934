"""Deep networks. The saved fixtures pin their layers, and test_differential.py trains them."""

import jax
import numpy as np
import pytest

import rmjax
from rmjax import proxies

X = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)


@pytest.mark.parametrize(
    ("hidden", "activation", "output", "labels", "with_slopes"),
    [
        ((5, 4), "softplus", "identity", 1, True),
        ((5,), "softplus", "exp", 2, True),
        ((3,), "tanh", "identity", 2, True),
        ((), "relu", "exp", 1, False),
    ],
)
def test_the_reported_loss_is_that_of_the_proxy_at_each_point(
    key, quick_jit, hidden, activation, output, labels, with_slopes
):
    generator = np.random.default_rng(1)
    y, dydx = 3 + generator.normal(size=(64, labels)), generator.normal(size=(64, labels, 3))
    p = generator.dirichlet(np.ones(64))
    fit = proxies.mlp(hidden=hidden, activation=activation, output=output, epochs=1, validation=0)
    fit = proxies.differential(fit, per_input=False) if with_slopes else fit
    proxy = fit(key, rmjax.Sample(X, y.squeeze(), dydx.squeeze(), weights=p))
    found = quick_jit(jax.vmap(lambda x: (proxy(x), jax.jacobian(proxy)(x))))(X)
    values, slopes = map(np.asarray, found)
    misses, gaps = values.reshape(y.shape) - y, slopes.reshape(dydx.shape) - dydx
    spreads, scales = (np.sqrt(p @ (v - p @ v) ** 2) for v in (X, y))
    on_values = np.mean(p @ (misses / scales) ** 2)
    on_slopes = np.mean(
        p @ np.sum((gaps * spreads) ** 2, axis=2) / (p @ np.sum((dydx * spreads) ** 2, axis=2))
    )
    expected = (on_values + on_slopes) / 2 if with_slopes else on_values
    assert proxy.report.loss == pytest.approx(expected, rel=1e-4)


def test_the_lstm_has_the_papers_size(key):
    sample = rmjax.Sample(np.zeros((20, 240)), np.zeros(20))
    assert jax.eval_shape(proxies.lstm(), key, sample).report.coefficients == 35_729
