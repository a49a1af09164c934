"""A sold call under Heston's model, hedged on 30 days at a cost of 0.1%, for the least ES at 95%.

pfhedge trains its default network, of four layers of 32 units, without validation runs. It runs
as its README shows, for 200 epochs of 10,000 paths, and tuned: with rmjax's batches of 512 and a
falling rate, for 2,000 steps. rmjax takes as many steps as reach the lower of their two ES. Every
policy's ES is measured on the same 262,144 paths, outside the timing. rmjax's time includes its own
measurement on 65,536 paths.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, least_effort

TRADES, DAY, COST, LEVEL, PATHS, SAMPLES = 30, 1 / 250, 0.001, 0.95, 2**18, 3
HESTON = {"kappa": 1.0, "theta": 0.04, "sigma": 0.2, "rho": -0.7}
EFFORTS = 50, 100, 200, 300, 400, 600, 800, 1_200, 2_000
Holding = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


def _decisions() -> rmjax.Decisions:
    model = rmjax.models.Heston(HESTON["theta"], *HESTON.values())
    terms = {"spot": 1.0, "strike": 1.0, "maturity": TRADES * DAY, "trades": TRADES, "cost": COST}
    return rmjax.problems.option_hedge(model=model, **terms)


@functools.cache
def _markets() -> np.ndarray:
    z = rmjax.drivers.draw(jax.random.key(SAMPLES), PATHS, (TRADES, 2))
    return np.array(rmjax.batch_map(_decisions().paths, z))


def _check(holding: Holding, steps: int) -> dict[str, float]:
    markets, held = _markets(), np.zeros(PATHS, np.float32)
    prices = markets[..., 0].astype(float)
    losses = np.maximum(prices[:, -1] - 1, 0)
    for date in range(TRADES):
        before, held = held, holding(date, markets[:, date], held)
        losses += COST * prices[:, date] * abs(held - before)
        losses -= held * (prices[:, date + 1] - prices[:, date])
    return {"ES in %": 100 * np.sort(losses)[round(LEVEL * PATHS) :].mean(), "steps": steps}


def _pfhedge(tuned: bool, steps: int) -> Work:
    import torch
    from pfhedge import instruments, nn

    def run(seed: int) -> Any:
        torch.manual_seed(seed)
        torch.set_num_threads(1 if tuned else torch.get_num_threads())  # quicker for small batches
        stock = instruments.HestonStock(**HESTON, cost=COST, dt=DAY)
        call = instruments.EuropeanOption(stock, maturity=TRADES * DAY)
        inputs = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]
        hedger = nn.Hedger(nn.MultiLayerPerceptron(4), inputs, nn.ExpectedShortfall(1 - LEVEL))
        adam = torch.optim.Adam(hedger.model.parameters())
        if tuned:
            cycle = torch.optim.lr_scheduler.OneCycleLR(adam, 0.02, steps + 1, pct_start=0.1)
            adam.register_step_post_hook(lambda *_: cycle.step())
        paths = 512 if tuned else 10_000
        hedger.fit(call, None, steps, paths, optimizer=adam, verbose=False, validation=False)
        return hedger.model

    def holding(model: Any, date: int, market: np.ndarray, held: np.ndarray) -> np.ndarray:
        left = np.full_like(held, (TRADES - date) * DAY)
        x = np.stack([np.log(market[:, 0]), left, np.sqrt(market[:, 1]), held], axis=1)
        return model(torch.tensor(x)).detach().numpy()[:, 0]

    def check(model: Any) -> dict[str, float]:
        return _check(functools.partial(holding, model), steps)

    return Work(run, check, SAMPLES, sample=int)


def _ours(steps: int) -> Work:
    def shortfall(losses: jax.Array, weights: jax.Array) -> jax.Array:
        return rmjax.expected_shortfall(losses, LEVEL, weights=weights)

    def run(seed: int) -> rmjax.Policy:
        return rmjax.best_policy(shortfall, steps=steps)(jax.random.key(seed), _decisions())

    def check(policy: rmjax.Policy) -> dict[str, float]:
        act = jax.jit(jax.vmap(policy, (None, 0, 0)))
        return _check(lambda *given: np.asarray(act(*given)), steps)

    return Work(run, check, SAMPLES, sample=int)


def _reaching(earlier: Records) -> Work:
    target = {"ES in %": min(x["figures"]["ES in %"] for x in earlier.values())}
    return _ours(least_effort(_ours, EFFORTS, target))


SIDES = {
    "pfhedge": lambda _: _pfhedge(False, 200),
    "pfhedge, tuned": lambda _: _pfhedge(True, 2_000),
    "rmjax": _reaching,
    "rmjax, by default": lambda _: _ours(2_000),
}
PEERS = {"rmjax": ("pfhedge", "pfhedge, tuned")}
