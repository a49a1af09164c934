"""`rmjax.tables.fit` on smooth functions of 10 to 20 inputs, beside scikit-learn's process.

That has a length scale for each input and a noise level, and works in float64. It is fitted with
the Gaussian kernel and with Matérn's, and the better on the test rows counts. The error is the RMSE
on 2,000 new rows without noise, in percent of their standard deviation.
"""

import functools
import warnings

import numpy as np
from scipy.special import expit, ndtr
from scipy.stats import norm

from ._sides import Records, Work


def surplus(x: np.ndarray) -> np.ndarray:
    """Bonds on key rates and a spread, stocks and property abroad, less indexed liabilities."""
    terms = np.linspace(1, 30, x.shape[1] - 5)
    rates = 0.025 + 0.004 * np.cumsum(x[:, 5:], axis=1) / np.sqrt(np.arange(1, len(terms) + 1))
    bonds = np.exp(-(rates + 0.01 * np.exp(0.4 * x[:, :1])) * terms) @ np.exp(-terms / 12)
    owed = np.exp((0.02 + 0.003 * x[:, 1:2] - rates) * terms).mean(axis=1)
    abroad = np.exp(0.1 * x[:, 2]) * (0.3 * np.exp(0.2 * x[:, 3]) + 0.2 * np.exp(0.1 * x[:, 4]))
    return 3 * bonds / len(terms) + abroad - owed


def swaptions(x: np.ndarray) -> np.ndarray:
    """Bought and sold options on six rates that load on all factors, with a moving volatility."""
    loadings = np.sin(np.outer(np.arange(1, x.shape[1]), np.arange(2, 8)) / 5)
    rates = x[:, 1:] / np.sqrt(np.arange(1, x.shape[1])) @ loadings - np.linspace(-1, 1, 6)
    deviation = 1.5 * np.exp(0.2 * x[:, :1])
    d = rates / deviation
    return deviation * (d * ndtr(d) + norm.pdf(d)) @ np.array([2, -1, 1.5, 1, -0.7, 1])


def treaty(x: np.ndarray) -> np.ndarray:
    """A layer of reinsurance on lines whose frequencies and sizes both move."""
    half = x.shape[1] // 2
    lines = np.exp(0.2 * x[:, :half] + 0.1 * x[:, half : 2 * half]) / np.arange(1, half + 1)
    claims = lines.sum(axis=1) / (1 / np.arange(1, half + 1)).sum()
    return np.logaddexp(0, 10 * (claims - 1.05)) - np.logaddexp(0, 10 * (claims - 1.4))


def capital(x: np.ndarray) -> np.ndarray:
    """Charges for each risk, joined by a correlation matrix, less a tax relief that runs out."""
    charges = np.logaddexp(0, 1 + x) * 0.8 ** np.arange(x.shape[1])
    total = np.sqrt(0.75 * (charges**2).sum(axis=1) + 0.25 * charges.sum(axis=1) ** 2)
    return total - 1.5 * np.tanh(total / 4) * expit(x[:, -1])


def mortgages(x: np.ndarray) -> np.ndarray:
    """Regional pools that prepay as rates fall, and default as house prices do."""
    speed = 0.06 + 0.25 * expit(-1.2 * x[:, :1] + 0.3 * x[:, 3:] - 0.5)
    defaults = 0.01 * np.exp(0.4 * x[:, 1:2] - 0.3 * x[:, 2:3] - 0.35 * x[:, 3:])
    values = (0.05 + speed + 0.6 * defaults) / (0.04 + 0.006 * x[:, :1] + speed + defaults)
    return values @ np.linspace(1, 0.1, x.shape[1] - 3) ** 2


# The function, its inputs, the rows, and the noise as a share of the function's deviation.
# These have served to tune the process's search. Those of `table_tails.py` have not.
SETS = {
    f"{function.__name__}, {inputs} inputs, {rows:,} rows": (function, inputs, rows, noise)
    for function, inputs, rows, noise in (
        (surplus, 20, 200, 0.0),
        (swaptions, 12, 200, 0.02),
        (treaty, 10, 200, 0.0),
        (capital, 15, 200, 0.05),
        (mortgages, 14, 300, 0.01),
        (surplus, 12, 500, 0.03),
        (swaptions, 16, 500, 0.0),
        (treaty, 20, 500, 0.1),
        (capital, 12, 1_000, 0.0),
        (mortgages, 10, 2_000, 0.02),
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
