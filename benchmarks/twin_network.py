"""The twin network on the basket of seven: 8,192 samples, 100 epochs of batches of 256.

Both have four softplus layers of 20 units, the same loss, and Adam on a one-cycle schedule.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, use_devices

EPOCHS, BATCH, RATE = 100, 256, 0.02


def _sample(seed: int = 0) -> rmjax.Sample:
    return rmjax.simulate(jax.random.key(seed), rmjax.problems.basket(), 8_192, derivatives=True)


def _check(predict: Callable[[np.ndarray], np.ndarray]) -> dict[str, float]:
    x = np.array(_sample(1).x)
    return {
        "test RMSE": np.mean((predict(x) - rmjax.batch_map(rmjax.problems.basket().exact, x)) ** 2)
        ** 0.5
    }


def pytorch(_: Records) -> Work:
    import torch

    sample = _sample()
    x, y, dydx = (torch.tensor(np.asarray(part)) for part in (sample.x, sample.y, sample.dydx))
    u, v, slopes = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std(), dydx * x.std(0) / y.std()
    weights, steps = 1 / slopes.square().mean(0), len(x) // BATCH

    def run() -> torch.nn.Module:
        torch.manual_seed(0)
        layers = [
            torch.nn.Linear(a, b)
            for a, b in zip((7, 20, 20, 20, 20), (20, 20, 20, 20, 1), strict=True)
        ]
        for layer in layers:
            torch.nn.init.xavier_uniform_(layer.weight)
        network = torch.nn.Sequential(
            *[part for layer in layers for part in (layer, torch.nn.Softplus())][:-1]
        )
        adam = torch.optim.Adam(network.parameters(), fused=True)
        cycle = torch.optim.lr_scheduler.OneCycleLR(adam, RATE, EPOCHS * steps, pct_start=0.2)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(x)).reshape(steps, BATCH):
                batch = u[rows].requires_grad_()
                values = network(batch).squeeze(1)
                (found,) = torch.autograd.grad(values.sum(), batch, create_graph=True)
                loss = (values - v[rows]).square().mean() + (
                    (found - slopes[rows]).square() @ weights
                ).mean()
                adam.zero_grad()
                (loss / (1 + len(weights))).backward()
                adam.step()
                cycle.step()
        return network

    def predict(network: torch.nn.Module, points: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return (
                network((torch.tensor(points) - x.mean(0)) / x.std(0))[:, 0] * y.std() + y.mean()
            ).numpy()

    return Work(run, lambda network: _check(functools.partial(predict, network)))


def ours(_: Records) -> Work:
    use_devices()
    network = rmjax.proxies.mlp(epochs=EPOCHS, batch_size=BATCH, learning_rate=RATE, validation=0)
    sample, fit = _sample(), rmjax.proxies.differential(network)
    return Work(
        lambda: fit(jax.random.key(0), sample),
        lambda proxy: _check(functools.partial(rmjax.batch_map, proxy)),
    )


SIDES = {"PyTorch": pytorch, "rmjax": ours}
PEERS = {"rmjax": ("PyTorch",)}
