"""Accelerators round the inputs of a matrix product unless it asks for full precision."""

import inspect
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from rmjax import proxies

LINE, SMALL = proxies.polynomial(degree=1), {"hidden": (3,), "epochs": 2}
TRACEABLE = {
    "additive": proxies.additive(),
    "differential": proxies.differential(proxies.lstm(units=(2,), activation="tanh", **SMALL)),
    "differential_pca": proxies.differential_pca(LINE, components=2, central=True),
    "edge_control": proxies.edge_control(LINE, jnp.sum),
    "fnn": proxies.fnn(**SMALL),
    "gaussian_process": proxies.gaussian_process(),
    "idw": proxies.idw(),
    "kernel_network": proxies.kernel_network(),
    "kriging": proxies.kriging(),
    "lasso": proxies.lasso(degree=2),
    "ldr": proxies.ldr(rank=2, degree=2),
    "lstm": proxies.lstm(units=(2,), **SMALL),
    "mlp": proxies.mlp(batch_norm=True, **SMALL),
    "network": proxies.network(lambda key, n: eqx.nn.MLP(n, "scalar", 3, 1, key=key), epochs=2),
    "pca": proxies.pca(LINE, components=2),
    "polynomial": proxies.differential(proxies.polynomial(degree=2)),
    "rbf": proxies.rbf(),
    "relu": proxies.differential(proxies.relu(width=3, skip=True, rounded=True)),
    "rnn": proxies.rnn(units=(2,), **SMALL),
    "smooth_network": proxies.differential(proxies.smooth_network(width=3)),
    "wide_and_deep": proxies.differential(proxies.wide_and_deep(LINE)),
}
# These make choices in Python, or only arrange other fits, so only their proxies are checked.
STEERED = {
    "adaptive_polynomial": proxies.adaptive_polynomial(),
    "best_network": proxies.best_network(width=3),
    "best_of": proxies.best_of(LINE),
    "emulator": proxies.emulator(),
    "in_state": proxies.in_state(LINE),
    "kernel_ridge": proxies.kernel_ridge(),
    "robust": proxies.robust(LINE),
}
X = np.random.default_rng(0).normal(size=(41, 3)).astype("float32")


def rounded_products(function, *arguments, platform="tpu"):
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", lowered.as_text())
    return [line for line in products if line.count("HIGHEST") < 2]


def test_the_check_sees_a_rounded_product_and_covers_every_fit():
    assert rounded_products(lambda x: x.T @ x, X)
    assert {*TRACEABLE, *STEERED} == {
        name
        for name in proxies.__all__
        if inspect.signature(getattr(proxies, name)).return_annotation is rmjax.Fit
    }


@pytest.mark.parametrize("name", TRACEABLE | STEERED)
def test_every_product_has_full_precision(key, name):
    fit, sample = (TRACEABLE | STEERED)[name], rmjax.Sample(X, np.sin(X).sum(1), np.cos(X))
    fitted = fit(key, sample) if name in STEERED else None
    # The state of these two is all three inputs here.
    has_mean = fit.abilities.closed_form and name not in ("in_state", "best_network")

    def work(key, sample):
        proxy = fitted or fit(key, sample)
        mean = rmjax.conditional(proxy, sample.x[0, :1]) if has_mean else None
        return proxy, jax.vmap(jax.value_and_grad(proxy))(sample.x), mean

    # These two call the host, which lowers only for a device that is present.
    platform = "cpu" if name in ("emulator", "gaussian_process") else "tpu"
    assert rounded_products(work, key, sample, platform=platform) == []
