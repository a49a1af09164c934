"""The ReLU martingale on call-40: 100 units, by L-BFGS on 50,000 samples; 200,000 more test it."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, use_devices


def _sample(seed: int, rows: int) -> rmjax.Sample:
    return rmjax.simulate(
        jax.random.key(seed), rmjax.problems.get("call-40"), rows, inputs="drivers"
    )


def _check(predict: Callable[[np.ndarray], np.ndarray]) -> dict[str, float]:
    test = _sample(1, 200_000)
    return {"test RMSE": np.sqrt(np.mean((predict(np.asarray(test.x)) - np.asarray(test.y)) ** 2))}


def scikit_learn(dtype: type, _: Records) -> Work:
    from sklearn.neural_network import MLPRegressor

    train = _sample(0, 50_000)
    x, y = np.asarray(train.x, dtype), np.asarray(train.y, dtype)
    network = MLPRegressor(hidden_layer_sizes=(100,), solver="lbfgs", random_state=0)
    return Work(
        lambda: network.fit(x, (y - y.mean()) / y.std()),
        lambda fitted: _check(lambda x: fitted.predict(x.astype(dtype)) * y.std() + y.mean()),
        repeats=2,
    )


def ours(iterations: int, _: Records) -> Work:
    use_devices()
    train, fit = _sample(0, 50_000), rmjax.proxies.relu(width=100, iterations=iterations)
    return Work(
        lambda: fit(jax.random.key(2), train),
        lambda proxy: _check(functools.partial(rmjax.batch_map, proxy)),
    )


BASELINE = "rmjax, 200 iterations"
SIDES = {
    "scikit-learn, 200 iterations": functools.partial(scikit_learn, np.float64),
    "the same in float32": functools.partial(scikit_learn, np.float32),
    BASELINE: functools.partial(ours, 200),
    "rmjax, 50 iterations": functools.partial(ours, 50),
}
PEERS = {BASELINE: ("scikit-learn, 200 iterations", "the same in float32")}
