"""The ReLU martingale on call-40: 100 units, by L-BFGS on each of three samples of 50,000 rows.

Both sides are in float32 on every core, and minimise the same loss from the same weights.
scikit-learn takes its default of 200 iterations. rmjax takes as many, in fives, as reach its error
on the training rows and its mean absolute error on 200,000 more. The test RMSE is shown too, but a
few extreme payoffs decide it, and it hardly changes after 50 iterations.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, least_effort, use_devices

ROWS, INPUTS, WIDTH, SAMPLES = 50_000, 120, 100, 3
MATCHED = ("training RMSE", "test MAE")


def _sample(seed: int, rows: int = ROWS) -> rmjax.Sample:
    problem = rmjax.problems.get("call-40")
    return rmjax.simulate(jax.random.key(seed), problem, rows, inputs="drivers")


def _fit(iterations: int, sample: rmjax.Sample) -> rmjax.Proxy:
    fit = rmjax.proxies.relu(width=WIDTH, iterations=iterations, tolerance=0)
    return fit(jax.random.key(0), sample)


@functools.cache
def _test() -> rmjax.Sample:
    return _sample(SAMPLES, 200_000)


def _check(predict: Callable[[Any], Any], training: float, iterations: int) -> dict[str, float]:
    misses = np.asarray(predict(_test().x)) - np.asarray(_test().y)
    errors = training, np.mean(np.abs(misses)), np.mean(misses**2) ** 0.5
    return dict(zip((*MATCHED, "test RMSE", "iterations"), (*errors, iterations), strict=True))


def scikit_learn(_: Records) -> Work:
    from sklearn.neural_network import MLPRegressor

    def prepared(seed: int) -> tuple[Any, ...]:
        sample = _sample(seed)
        start, x, y = jax.tree.map(np.array, (_fit(0, sample), sample.x, sample.y))
        options = {"solver": "lbfgs", "alpha": 0, "tol": 0, "warm_start": True}
        network = MLPRegressor(hidden_layer_sizes=(WIDTH,), **options).fit(x[:2], 0 * y[:2])
        network.coefs_ = [start.weights, start.amounts[:, None]]
        network.intercepts_ = [start.biases, np.zeros(1, np.float32)]
        return network, start.units.inward, x, y

    def run(given: tuple[Any, ...]) -> tuple[Any, ...]:
        network, inward, x, y = given
        return network.fit(inward(x), (y - y.mean()) / y.std()), inward, y.mean(), y.std()

    def check(found: tuple[Any, ...]) -> dict[str, float]:
        network, inward, mean, scale = found
        return _check(
            lambda x: mean + scale * network.predict(inward(np.asarray(x))),
            scale * (2 * network.loss_) ** 0.5,
            network.n_iter_,
        )

    return Work(run, check, SAMPLES, sample=prepared)


def _work(iterations: int) -> Work:
    def check(proxy: Any) -> dict[str, float]:
        training = proxy.units.scale * proxy.report.loss**0.5
        return _check(functools.partial(rmjax.batch_map, proxy), training, iterations)

    needs = {"operations": 4 * ROWS * (INPUTS + 1) * WIDTH * iterations}
    return Work(functools.partial(_fit, iterations), check, SAMPLES, sample=_sample, needs=needs)


def ours(earlier: Records) -> Work:
    iterations = 200
    if peer := earlier.get("scikit-learn"):
        errors = {name: peer["figures"][name] for name in MATCHED}
        iterations = least_effort(_work, range(100, 405, 5), errors)
    use_devices()
    return _work(iterations)


SIDES = {"scikit-learn": scikit_learn, "rmjax": ours}
PEERS, IN_TURN = {"rmjax": ("scikit-learn",)}, True
