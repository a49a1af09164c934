"""`proxies.network`, on modules of each library with dropout, batch statistics and buffers."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from rmjax import proxies

# Flax reads private parts of JAX, and so may not import beside the newest.
linen, nnx = (pytest.importorskip(f"flax.{x}", exc_type=ImportError) for x in ("linen", "nnx"))


class Equinox(eqx.Module):
    layers: eqx.nn.Sequential
    order: jax.Array

    def __init__(self, key, inputs):
        first, last = jax.random.split(key)
        layers = [
            eqx.nn.Linear(inputs, 16, key=first),
            eqx.nn.BatchNorm(16, "batch", mode="batch"),
            eqx.nn.Lambda(lambda x: jnp.tanh(x)),
            eqx.nn.Dropout(0.02),
            eqx.nn.Linear(16, 1, key=last),
        ]
        self.layers, self.order = eqx.nn.Sequential(layers), jnp.arange(inputs)[::-1]

    def __call__(self, x, state, *, key):
        return self.layers(x[self.order], state, key=key)


class Nnx(nnx.Module):
    def __init__(self, key, inputs):
        rngs, self.order = nnx.Rngs(key), nnx.Variable(jnp.arange(inputs)[::-1])
        self.first, self.norm = nnx.Linear(inputs, 16, rngs=rngs), nnx.BatchNorm(16, rngs=rngs)
        self.drop, self.last = nnx.Dropout(0.02, rngs=rngs), nnx.Linear(16, 1, rngs=rngs)

    def __call__(self, x):
        return self.last(self.drop(jnp.tanh(self.norm(self.first(x[self.order[...]])))))[0]


class Linen(linen.Module):
    @linen.compact
    def __call__(self, x, train):
        x = linen.BatchNorm(use_running_average=not train)(linen.Dense(16)(x))
        return linen.Dense(1)(linen.Dropout(0.02)(jnp.tanh(x)))


def mlp(key, inputs, width=3, activation=jnp.tanh):
    return eqx.nn.MLP(inputs, "scalar", width, 1, activation, key=key)


MAKERS = {
    "equinox": lambda key, inputs: Equinox(key, inputs),
    "nnx": lambda key, inputs: Nnx(key, inputs),
    "linen": lambda key, inputs: Linen(),
}
X = 1_000 + 50 * np.random.default_rng(0).normal(size=(256, 2))


def truth(x):
    return 7e3 + 3 * x[0] + 100 * jnp.tanh((x[1] - 1_000) / 50)


SAMPLE = rmjax.Sample(X, *jax.vmap(jax.value_and_grad(truth))(X))


@pytest.mark.parametrize("library", MAKERS)
def test_a_module_learns_from_derivatives_alone_and_is_saved(key, library, tmp_path):
    make, path = MAKERS[library], tmp_path / "own.rmjax"
    proxy = proxies.differential(proxies.network(make), values=0)(key, SAMPLE)
    values = np.asarray(rmjax.batch_map(proxy, X))
    assert np.std(values - SAMPLE.y) < 0.04 * np.std(SAMPLE.y)  # the best line errs by 0.11
    rmjax.save(path, proxy)
    for like in make, proxy.module:
        assert np.array_equal(rmjax.batch_map(rmjax.load(path, like=like), X), values)


def test_a_new_module_that_computes_the_same_compiles_nothing(key, compiled):
    def trained(activation):
        fit = proxies.network(lambda key, inputs: mlp(key, inputs, 3, activation), epochs=2)
        return float(fit(key, SAMPLE).report.loss)

    first = trained(lambda x: jnp.tanh(x))
    with compiled() as names:
        assert trained(lambda x: jnp.tanh(x)) == first
    assert names == []


@pytest.mark.parametrize(
    ("like", "cause"),
    [
        (None, "like=make"),
        (lambda key, inputs: mlp(key, inputs, width=4), r"not like.*shapes \[\(4, 4\)"),
        (lambda key, inputs: mlp(key, inputs, activation=jnp.sin), "not like.*other values"),
        (lambda key, inputs: mlp(key, 3), "not like.*takes 4 inputs"),
    ],
)
def test_an_unlike_module_is_refused(like, cause):
    with pytest.raises(ValueError, match=cause):
        rmjax.load(Path(__file__).parents[1] / "saved/v1-added/own-network.rmjax", like=like)


def test_what_is_no_module_of_one_number_is_refused(key):
    with pytest.raises(TypeError, match="lambda key, inputs: module; got MLP"):
        proxies.network(mlp(key, 2))
    with pytest.raises(TypeError, match="an Equinox or a Flax module; got int"):
        proxies.network(lambda key, inputs: inputs)(key, SAMPLE)
    with pytest.raises(ValueError, match=r"1 label.*shape \(2,\)"):
        proxies.network(lambda key, inputs: eqx.nn.Linear(inputs, 2, key=key))(key, SAMPLE)
