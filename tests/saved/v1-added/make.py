"""Write fixtures for the kinds that joined format 1 later. Those that exist must never change."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import rmjax


def blend(key, sample):
    """The default fit of a table, whose labels suit no one candidate."""
    x = np.asarray(sample.x)
    return rmjax.tables.fit(key, x, np.asarray(sample.y) + np.abs(x[:, 3])).proxy


def module(key, inputs):
    return eqx.nn.MLP(inputs, "scalar", 3, 1, jax.numpy.tanh, key=key)


FITS = {
    "blend": blend,
    "adaptive-polynomial": rmjax.proxies.adaptive_polynomial(
        degree=3, max_terms=12, criterion="aic"
    ),
    "emulator": rmjax.proxies.emulator(),
    "in-state": rmjax.proxies.in_state(rmjax.proxies.polynomial(degree=2)),
    "own-network": rmjax.proxies.network(module, epochs=3),
}

if __name__ == "__main__":
    normal = np.random.default_rng(0).normal(size=(60, 4))
    for name, fit in FITS.items():
        x = np.exp(normal) if name == "in-state" else normal
        path = Path(__file__).with_name(f"{name}.rmjax")
        if not path.exists():
            proxy = fit(jax.random.key(0), rmjax.Sample(x, x[:, 0] * (1 + x[:, 1]) + x[:, 2] ** 3))
            rmjax.save(path, proxy)
            values = np.asarray(rmjax.batch_map(proxy, x[:3] / 2)).tolist()
            record = {"jax": jax.__version__, "points": (x[:3] / 2).tolist(), "values": values}
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")
