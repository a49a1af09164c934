"""The ReLU martingale on call-40 at 50,000 samples, beside scikit-learn's MLPRegressor.

Both fit 100 units by L-BFGS to the same plain sample, and are tested on the same fresh one.
"""

import warnings

import jax
import numpy as np
from sklearn.neural_network import MLPRegressor

import rmjax

from ._timing import timed


def main() -> None:
    warnings.simplefilter("ignore")
    problem = rmjax.problems.get("call-40")
    train_key, test_key, fit_key = jax.random.split(jax.random.key(0), 3)
    train = rmjax.simulate(train_key, problem, 50_000, inputs="drivers")
    test = rmjax.simulate(test_key, problem, 200_000, inputs="drivers")

    def error(predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - np.asarray(test.y)) ** 2)))

    peers = {}
    for dtype in (np.float64, np.float32):
        x, y = np.asarray(train.x, dtype), np.asarray(train.y, dtype)
        network = MLPRegressor(hidden_layer_sizes=(100,), solver="lbfgs", random_state=0)
        timing = timed(lambda n=network, x=x, y=y: n.fit(x, (y - y.mean()) / y.std()), repeats=2)
        miss = error(network.predict(np.asarray(test.x, dtype)) * y.std() + y.mean())
        peers[dtype.__name__] = timing.median
        print(f"scikit-learn, {dtype.__name__}, 200 iterations: {timing}; test RMSE {miss:.2f}")

    for iterations in (200, 100, 50):
        fit = rmjax.proxies.relu(width=100, iterations=iterations)
        timing = timed(lambda fit=fit: fit(fit_key, train))
        miss = error(np.asarray(rmjax.batch_map(timing.result, test.x)))
        ratios = ", ".join(f"{peer / timing.median:.1f}x {name}" for name, peer in peers.items())
        print(f"rmjax, {iterations} iterations: {timing}; test RMSE {miss:.2f}; {ratios}")


if __name__ == "__main__":
    main()
