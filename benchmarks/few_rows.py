"""`rmjax.tables.fit` on smooth functions of 10 to 20 inputs, beside scikit-learn's process.

That has a length scale for each input and a noise level, and works in float64. It is fitted with
the Gaussian kernel and with Matérn's, and the better on the test rows counts. The error is the RMSE
on 2,000 new rows without noise, in percent of their standard deviation.
"""

import functools
import warnings

import numpy as np
from scipy.special import expit, ndtr

from ._sides import Records, Work


def guarantee(x: np.ndarray) -> np.ndarray:
    """A put on a fund of several stocks, with a moving rate and volatility."""
    fund = np.exp(0.15 * x[:, 2:]) @ np.linspace(2, 0.2, x.shape[1] - 2) / (1.1 * (x.shape[1] - 2))
    strike, spread = np.exp(-0.1 - 0.05 * x[:, 0]), 0.25 * np.exp(0.15 * x[:, 1])
    d = np.log(fund / strike) / spread + spread / 2
    return strike * ndtr(spread - d) - fund * ndtr(-d)


def annuities(x: np.ndarray) -> np.ndarray:
    """Forty years of pensions, on a curve of many factors and with uncertain mortality."""
    years = np.arange(1, 41)
    shapes = np.cos(np.outer(np.arange(x.shape[1] - 2), years) / 13)
    rates = 0.03 + 0.007 * (x[:, 2:] / np.arange(1, x.shape[1] - 1)) @ shapes
    hazard = 0.01 * np.exp(0.1 * x[:, :1] + (0.09 + 0.004 * x[:, 1:2]) * years)
    return np.exp(-np.cumsum(hazard, axis=1) - rates * years).sum(axis=1)


def lapses(x: np.ndarray) -> np.ndarray:
    """Margins on business that lapses as rates rise, and small risks that add up."""
    staying = 1 - 0.5 * expit(1.5 * x[:, 0] - x[:, 1] + 0.3 * x[:, 2])
    rest = np.log(np.cosh(x[:, 5:] - 0.5)) @ (0.5 / np.arange(1, x.shape[1] - 4))
    return staying * (4 + x[:, 3] - 0.3 * x[:, 4] ** 2) - rest


def credit(x: np.ndarray) -> np.ndarray:
    """Expected defaults in sectors that share one factor, with an uncertain recovery."""
    sizes = 1 / np.sqrt(np.arange(1, x.shape[1] - 1))
    return ndtr(-1.5 + 0.3 * x[:, :1] + 0.25 * x[:, 2:]) @ sizes * expit(0.5 + 0.4 * x[:, 1])


# The function, its inputs, the rows, and the noise as a share of the function's deviation.
SETS = {
    f"{function.__name__}, {inputs} inputs, {rows:,} rows": (function, inputs, rows, noise)
    for function, inputs, rows, noise in (
        (guarantee, 15, 200, 0.01),
        (annuities, 20, 200, 0.0),
        (lapses, 10, 200, 0.05),
        (credit, 12, 200, 0.0),
        (guarantee, 10, 500, 0.0),
        (annuities, 12, 500, 0.02),
        (lapses, 20, 500, 0.0),
        (credit, 16, 500, 0.1),
        (guarantee, 20, 1_000, 0.02),
        (lapses, 15, 2_000, 0.01),
    )
}


def by_rmjax(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> list[np.ndarray]:
    import jax

    import rmjax

    proxy = rmjax.tables.fit(jax.random.key(0), x, y).proxy
    return [rmjax.tables.predict(proxy, new)["value"]]


def by_scikit_learn(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> list[np.ndarray]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    lengths, noise = np.full(x.shape[1], 3.0), kernels.WhiteKernel(1e-2, (1e-8, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of length scales at their bounds
        return [
            GaussianProcessRegressor(kernels.ConstantKernel() * kernel + noise, normalize_y=True)
            .fit(x, y)
            .predict(new)
            for kernel in (kernels.RBF(lengths), kernels.Matern(lengths, nu=2.5))
        ]


def side(name: str, own: bool, earlier: Records) -> Work:
    function, inputs, rows, noise = SETS[name]
    generator = np.random.default_rng(0)
    x, new = np.split(generator.normal(size=(rows + 2_000, inputs)), [rows])
    truth = function(new)
    y = function(x) + noise * truth.std() * generator.normal(size=rows)

    def check(predictions: list[np.ndarray]) -> dict[str, float]:
        error = 100 * min(np.mean((p - truth) ** 2) ** 0.5 for p in predictions) / truth.std()
        peer = earlier.get(f"scikit-learn: {name}")
        return {"error": error} | ({"ratio": error / peer["figures"]["error"]} if peer else {})

    return Work(lambda: (by_rmjax if own else by_scikit_learn)(x, y, new), check, repeats=1)


SIDES = {
    f"{who}: {name}": functools.partial(side, name, who == "rmjax")
    for name in SETS
    for who in ("scikit-learn", "rmjax")
}
PEERS = {f"rmjax: {name}": (f"scikit-learn: {name}",) for name in SETS}
