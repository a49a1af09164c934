"""The twin network on the basket of seven, on each of five samples of 8,192 rows.

Both sides have four softplus layers of 20 units in float32, the same first weights and loss,
batches of 256, and Adam on a one-cycle schedule, without averaging the weights. Each takes as many
epochs, in tens, as bring its mean error on other rows to 0.22, where 100 epochs end. PyTorch
runs on one thread and on all, since so small a network may be faster on one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import rmjax

from ._sides import Records, Work, cores, least_effort, use_devices

ROWS, BATCH, RATE, SAMPLES = 8_192, 256, 0.02, 5
EFFORTS, TARGET = range(10, 210, 10), {"test RMSE": 0.22}
WEIGHTS = 7 * 20 + 3 * 20 * 20 + 20


def _sample(seed: int) -> tuple[jax.Array, rmjax.Sample]:
    """The fit's key, and its rows."""
    first, second = jax.random.split(jax.random.key(seed))
    return first, rmjax.simulate(second, rmjax.problems.basket(), ROWS, derivatives=True)


def _fit(given: tuple[jax.Array, rmjax.Sample], **options: Any) -> Any:
    network = rmjax.proxies.mlp(batch_size=BATCH, validation=0, averaging=False, **options)
    return rmjax.proxies.differential(network)(*given)


def _check(predict: Callable[[np.ndarray], np.ndarray], epochs: int) -> dict[str, float]:
    x = np.array(_sample(SAMPLES)[1].x)
    misses = predict(x) - rmjax.batch_map(rmjax.problems.basket().exact, x)
    return {"test RMSE": np.mean(misses**2) ** 0.5, "epochs": epochs}


def _pytorch(threads: int, epochs: int) -> Work:
    import torch

    torch.set_num_threads(threads)

    def prepared(seed: int) -> tuple[Any, ...]:
        given, parts = _sample(seed), []
        for layer in _fit(given, epochs=1, optimizer=_untrained).variables["params"].values():
            parts += [torch.nn.Linear(*layer["kernel"].shape), torch.nn.Softplus()]
            parts[-2].weight.data = torch.tensor(np.array(layer["kernel"].T))
            parts[-2].bias.data = torch.tensor(np.array(layer["bias"]))
        torch.manual_seed(seed)
        columns = (torch.tensor(np.array(x)) for x in (given[1].x, given[1].y, given[1].dydx))
        return torch.nn.Sequential(*parts[:-1]), *columns

    def run(given: tuple[Any, ...]) -> Callable[[np.ndarray], np.ndarray]:
        network, x, y, dydx = given
        u, v = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()
        slopes, steps = dydx * x.std(0) / y.std(), ROWS // BATCH
        weights = 1 / slopes.square().mean(0)
        adam = torch.optim.Adam(network.parameters(), fused=True)
        cycle = torch.optim.lr_scheduler.OneCycleLR(adam, RATE, epochs * steps, pct_start=0.2)
        for _ in range(epochs):
            for rows in torch.randperm(ROWS).reshape(steps, BATCH):
                batch = u[rows].requires_grad_()
                values = network(batch).squeeze(1)
                (found,) = torch.autograd.grad(values.sum(), batch, create_graph=True)
                gaps = (found - slopes[rows]).square() @ weights
                loss = (values - v[rows]).square().mean() + gaps.mean()
                adam.zero_grad()
                (loss / (1 + len(weights))).backward()
                adam.step()
                cycle.step()

        def predict(points: np.ndarray) -> np.ndarray:
            values = network((torch.tensor(points) - x.mean(0)) / x.std(0))[:, 0]
            return (values * y.std() + y.mean()).detach().numpy()

        return predict

    return Work(run, functools.partial(_check, epochs=epochs), SAMPLES, sample=prepared)


def _untrained(_: int) -> optax.GradientTransformation:
    return optax.set_to_zero()


def _work(epochs: int) -> Work:
    return Work(
        functools.partial(_fit, epochs=epochs, learning_rate=RATE),
        lambda proxy: _check(functools.partial(rmjax.batch_map, proxy), epochs),
        SAMPLES,
        sample=_sample,
        needs={"operations": 12 * WEIGHTS * ROWS * epochs},  # six products with each layer
    )


def pytorch(threads: int, earlier: Records) -> Work:
    work, found = functools.partial(_pytorch, threads), [x["figures"] for x in earlier.values()]
    return work(round(found[0]["epochs"]) if found else least_effort(work, EFFORTS, TARGET))


def ours(_: Records) -> Work:
    epochs = least_effort(_work, EFFORTS, TARGET)
    use_devices()
    return _work(epochs)


SIDES = {
    "PyTorch, one thread": functools.partial(pytorch, 1),
    "PyTorch": functools.partial(pytorch, cores()),
    "rmjax": ours,
}
PEERS, IN_TURN = {"rmjax": ("PyTorch, one thread", "PyTorch")}, True
