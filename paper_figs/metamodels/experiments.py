"""The experiments. All of them share one set of outer scenarios, as in the paper."""

import functools
import resource
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax
from rmjax import proxies

from .._run import Run
from .._work import shared, side_by_side

LEVEL = 0.95
MARGINS = np.arange(16) / 100
FITS = {
    "MLR": lambda **_: proxies.additive(degree=1),
    "QPR": lambda **_: proxies.additive(degree=2),
    "FNN": proxies.fnn,
    "RNN": proxies.rnn,
    "LSTM": proxies.lstm,
}
_PARTS = 10


def sizes(run: Run) -> dict[str, int]:
    return {"outer": run.size(100_000, 2_000), "periods": run.size(240, 24)}


@shared
def problem(run: Run) -> rmjax.Problem:
    return rmjax.problems.gmwb(periods=sizes(run)["periods"])


def fit(run: Run, model: str) -> rmjax.Fit:
    # The paper validates on 5,000 of the 95,000 rows that are not its test set.
    return FITS[model](validation=1 / 19, **run.size({}, {"epochs": 2}))


@shared
def scenarios(run: Run) -> jax.Array:
    return rmjax.scenarios(run.key("scenarios"), problem(run), sizes(run)["outer"])


@shared
def features(run: Run, regimes: bool) -> jax.Array:
    """What a metamodel reads in each scenario."""
    periods = sizes(run)["periods"]
    gmwb = rmjax.problems.gmwb(periods=periods, observe_regimes=True) if regimes else problem(run)
    return rmjax.batch_map(lambda z: gmwb.features(gmwb.outer(z)), scenarios(run))


def true_losses(run: Run) -> np.ndarray:
    def make(key: PRNGKeyArray) -> jax.Array:
        return rmjax.conditional_values(key, problem(run), scenarios(run))

    return run.array("truth", make, **sizes(run))


def labels(run: Run, inner: int) -> np.ndarray:
    return labels_and_noise(run, inner)[0]


def labels_and_noise(run: Run, inner: int) -> np.ndarray:
    """Means of `inner` paths and their variances, made in parts so a stopped run loses little."""

    def make(key: PRNGKeyArray, part: int) -> np.ndarray:
        z = np.split(np.asarray(scenarios(run)), _PARTS)[part]
        sample = rmjax.inner_sample(key, problem(run), z, inner=inner)
        return np.stack([sample.y, sample.noise if inner > 1 else 0 * sample.y])

    def saved(part: int) -> np.ndarray:
        return run.array(f"inner-{inner}-{part}", functools.partial(make, part=part), **sizes(run))

    return np.hstack(side_by_side(saved, range(_PARTS)))


def predictions(run: Run, model: str, pilot: int, seed: int) -> tuple[np.ndarray, int]:
    """A metamodel's values in all scenarios, and its parameters. The last 5% are its test set."""

    def make(key: PRNGKeyArray) -> np.ndarray:
        x, y = features(run, False), labels(run, pilot)
        seen = len(y) * 19 // 20
        proxy = fit(run, model)(key, rmjax.Sample(x[:seen], y[:seen]))
        return np.append(rmjax.batch_map(proxy, x), np.float32(proxy.report.coefficients))

    saved = run.array(f"{model}-{pilot}-{seed}", make, **sizes(run))
    return saved[:-1], int(saved[-1])


def shortfall(losses: np.ndarray) -> float:
    return float(rmjax.expected_shortfall(losses, LEVEL))


def tail_size(losses: np.ndarray, margin: float = 0.0) -> int:
    return round(len(losses) * (1 - LEVEL + margin))


def matches(losses: np.ndarray, truth: np.ndarray, margin: float = 0.0) -> float:
    """The share of the true tail that lies among the worst of `losses`."""
    chosen = np.argsort(-losses)[: tail_size(losses, margin)]
    return float(np.isin(np.argsort(-truth)[: tail_size(truth)], chosen).mean())


def _errors(losses: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    return {
        "cvar": 100 * (shortfall(losses) / shortfall(truth) - 1),
        "deviation": 100 * (losses.std() / truth.std() - 1),
        "matches": [matches(losses, truth, margin) for margin in MARGINS],
    }


def nested(run: Run, inner: int) -> dict[str, np.ndarray]:
    def standard(_: PRNGKeyArray, inner: int, **__: int) -> dict[str, Any]:
        y, truth = labels(run, inner), true_losses(run)
        noise = np.split(y - truth, _PARTS)
        group = len(noise[0]) // -(-len(noise[0]) // problem(run).shared)
        means = np.reshape(noise, (-1, group)).mean(axis=1)
        return _errors(y, truth) | {
            "bias": means.mean(),
            "bias_error": means.std(ddof=1) / len(means) ** 0.5,
            "noise": np.std(noise),
            "correlation": (group * means.var(ddof=1) / np.var(noise) - 1) / (group - 1),
        }

    return run.cell(f"nested-{inner}", standard, 1, inner=inner, **sizes(run))


def metamodel(run: Run, model: str, pilot: int) -> dict[str, np.ndarray]:
    def first_stage(_: PRNGKeyArray, seed: int, **__: int) -> dict[str, Any]:
        (values, parameters), truth = predictions(run, model, pilot, seed), true_losses(run)
        (y, noise), seen = labels_and_noise(run, pilot), len(values) * 19 // 20
        restored = rmjax.restore_spread(values, rmjax.Sample(values, y, noise=noise), strict=False)
        noisy, true = (values - y) ** 2 / truth.var(), (values - truth) ** 2 / truth.var()
        return _errors(values, truth) | {
            "restored": _errors(np.asarray(restored), truth)["cvar"],
            "Parameters": parameters,
            "Training error": noisy[:seen].mean(),
            "Test error": noisy[seen:].mean(),
            "True error": true.mean(),
            "True error, test set": true[seen:].mean(),
        }

    return _over_seeds(run, model, f"{model}-{pilot}", first_stage)


def refined(run: Run, model: str) -> dict[str, np.ndarray]:
    """The second stage takes the standard procedure's losses in the scenarios that it chooses."""

    def second_stage(_: PRNGKeyArray, seed: int, **__: int) -> dict[str, Any]:
        order = np.argsort(-predictions(run, model, 100, seed)[0])
        y, truth = labels(run, 1_000), shortfall(true_losses(run))
        worst = [np.sort(y[order[: tail_size(y, margin)]])[-tail_size(y) :] for margin in MARGINS]
        return {"cvar": 100 * (np.mean(worst, axis=1) / truth - 1)}

    return _over_seeds(run, model, f"{model}-refined", second_stage)


def automatic(run: Run) -> dict[str, np.ndarray]:
    def two_stage(_: PRNGKeyArray, outer: int, **__: int) -> dict[str, Any]:
        estimator = rmjax.two_stage(
            fit(run, "LSTM"), outer=outer, pilot=100, inner=1_000, margin="auto", level=LEVEL
        )
        risk, truth = estimator(run.key("scenarios"), problem(run)), true_losses(run)
        found = np.isin(np.argsort(-truth)[: tail_size(truth)], risk.diagnostics["refined"])
        return {
            "CVaR 95%": risk.expected_shortfall,
            "Its error (%)": 100 * (risk.expected_shortfall / shortfall(truth) - 1),
            "Margin (%)": 100 * risk.diagnostics["margin"],
            "Budget (%)": 100 * risk.diagnostics["budget_share"],
            "True tail found (%)": 100 * found.mean(),
            "Peak memory (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        }

    return run.cell("automatic", two_stage, 1, **sizes(run))


def _over_seeds(run: Run, model: str, name: str, experiment: Any) -> dict[str, np.ndarray]:
    """A regression has no seed, and so is fitted once."""
    seeds = range(1 if model in ("MLR", "QPR") else run.count(3))
    cells = side_by_side(
        lambda seed: run.cell(f"{name}-{seed}", experiment, 1, seed=seed, **sizes(run)), seeds
    )
    return {field: np.concatenate([cell[field] for cell in cells]) for field in cells[0]}
