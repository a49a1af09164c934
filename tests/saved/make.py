"""Write a fixture for each kind of proxy that has none. Those that exist must never change."""

import json
from pathlib import Path

import jax
import numpy as np

import rmjax
from rmjax import annuities, proxies

FOLDER = Path(__file__).parent / "v1"
SMALL = {"hidden": (3,), "epochs": 3}
CUBIC = proxies.differential(proxies.polynomial(degree=3))
FITS = {
    "polynomial": proxies.polynomial(degree=2),
    "polynomial-float64": proxies.polynomial(degree=2),
    "additive": proxies.additive(),
    "lasso": proxies.lasso(degree=2),
    "ldr": proxies.ldr(rank=2, degree=2),
    "relu": proxies.relu(width=3, rounded=True, skip=True),
    "mlp": proxies.mlp(batch_norm=True, output="exp", **SMALL),
    "rnn": proxies.rnn(units=(2,), **SMALL),
    "lstm": proxies.lstm(units=(2, 2), **SMALL),
    "prepared": proxies.pca(proxies.differential_pca(CUBIC, components=2)),
    "wide-and-deep": proxies.wide_and_deep(proxies.mlp(**SMALL)),
    "edge-control": proxies.edge_control(proxies.polynomial(degree=2), lambda x: x @ x),
    "kriging": proxies.kriging(),
    "rbf": proxies.rbf(),
    "gaussian-process": proxies.gaussian_process(),
    "kernel-network": proxies.kernel_network(iterations=100),
    "idw": proxies.idw(distance=annuities.MoneynessDistance()),
    "per-guarantee": annuities.per_guarantee(proxies.polynomial(degree=1)),
    "named": proxies.polynomial(degree=1),
}


def fitted(name):
    key, x = jax.random.key(0), np.random.default_rng(0).normal(size=(24, 4))
    if name in ("idw", "per-guarantee"):
        x = np.asarray(annuities.attributes(annuities.synthetic(key, 24)))
        return FITS[name](key, rmjax.Sample(x, x[:, 4] - x[:, 3] / 2)), x[:3] * 1.0 + np.eye(8)[
            3
        ] * 1e3
    y, dydx = np.sum(x**2, axis=1), 2 * x
    if name == "named":
        table = {"spot": x[:, 0], "rate": x[:, 1], "price": y}
        return rmjax.tables.fit(key, table, "price", method=FITS[name]).proxy, x[:3, :2] / 2
    return FITS[name](key, rmjax.Sample(x, y, dydx, factors=2)), x[:3] / 2


if __name__ == "__main__":
    for name in FITS:
        if not (FOLDER / f"{name}.rmjax").exists():
            with jax.enable_x64(name.endswith("64")):
                proxy, points = fitted(name)
                rmjax.save(FOLDER / f"{name}.rmjax", proxy)
                values = np.asarray(rmjax.batch_map(proxy, points))
                assert np.array_equal(
                    values, rmjax.batch_map(rmjax.load(FOLDER / f"{name}.rmjax"), points)
                )
            record = {"jax": jax.__version__, "points": points.tolist(), "values": values.tolist()}
            (FOLDER / f"{name}.json").write_text(json.dumps(record) + "\n")
