"""The experiments. One portfolio and one set of scenarios serve them all, as in the paper."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax
from rmjax import annuities, proxies
from rmjax.annuities import CATEGORICAL

from .._run import Run
from .._work import shared

PAPER, TUNED = "Network, paper's settings", "Network, annuities.network"


class Sets(NamedTuple):
    """The sizes of the representative, training and validation sets, and which draw each is."""

    sizes: tuple[int, int, int] = (300, 200, 250)
    draws: tuple[int, int, int] = (0, 0, 0)


class Method(NamedTuple):
    fit: Callable[..., rmjax.Fit]
    form: str = "amounts"
    all_rows: bool = False
    validation: str = "random"


def _idw(power: float) -> Method:
    return Method(lambda **_: proxies.idw(power=power, distance=annuities.MoneynessDistance()))


def _kriging(variogram: Any) -> Method:
    return Method(lambda **_: proxies.kriging(variogram=variogram, categorical=CATEGORICAL))


METHODS = {
    "Kriging (spherical)": _kriging("spherical"),
    "Kriging (exponential)": _kriging("exponential"),
    "IDW (p = 1)": _idw(1),
    "IDW (p = 100)": _idw(100),
    "RBF": Method(lambda **_: proxies.rbf(categorical=CATEGORICAL)),
    PAPER: Method(
        functools.partial(proxies.kernel_network, categorical=CATEGORICAL), "ratios", True
    ),
    TUNED: Method(annuities.network, "moneyness", True, "stratified"),
    "Gaussian process per guarantee": Method(
        lambda **_: annuities.per_guarantee(proxies.gaussian_process()), all_rows=True
    ),
}


def sizes(run: Run) -> dict[str, int]:
    return {"contracts": run.size(100_000, 1_000), "scenarios": run.size(10_000, 200)}


@shared
def portfolio(run: Run) -> annuities.Portfolio:
    return annuities.synthetic(run.key("portfolio"), sizes(run)["contracts"])


def valuation(run: Run, contracts: annuities.Portfolio) -> annuities.Valuation:
    return annuities.monte_carlo(run.key("market"), contracts, scenarios=sizes(run)["scenarios"])


def truth(run: Run, growth: float = 1.0) -> np.ndarray:
    def make(_: PRNGKeyArray) -> jax.Array:
        return valuation(run, portfolio(run).moved(growth)).contracts["delta"].value

    return run.array(f"deltas-{growth}", make, **sizes(run))


def sample(
    run: Run, method: str, sets: Sets, growth: float = 1.0, anew: bool = False
) -> rmjax.Sample:
    """Methods share the valuation of the same contracts, unless it is timed and so done `anew`."""
    how: Any = METHODS[method]
    valued, deltas = (_valued_anew if anew else _valued)(
        run, sets, growth, how.validation if how.all_rows else None
    )
    return rmjax.Sample(annuities.attributes(valued, form=how.form), deltas)


def _valued_anew(
    run: Run, sets: Sets, growth: float, validation: Any
) -> tuple[annuities.Portfolio, jax.Array]:
    """The representatives, any further sets, and their deltas."""
    keys = [run.key(f"set-{place}-{draw}") for place, draw in enumerate(sets.draws)]
    parts = [annuities.from_grid(keys[0], "representative", sets.sizes[0])]
    if validation:
        held = annuities.choose(keys[2], portfolio(run), sets.sizes[2], method=validation)
        parts += [annuities.from_grid(keys[1], "training", sets.sizes[1]), portfolio(run)[held]]
    valued = annuities.join(*parts).moved(growth)
    return valued, valuation(run, valued).contracts["delta"].value


_valued = shared(_valued_anew)


def fitted(
    run: Run, method: str, sets: Sets, growth: float = 1.0, anew: bool = False, **options: Any
) -> rmjax.Proxy:
    options = run.size({}, {"iterations": 1_500}) | options
    fit = METHODS[method].fit(representatives=sets.sizes[0], validation=sets.sizes[2], **options)
    return fit(run.key("batches"), sample(run, method, sets, growth, anew))


def predicted(run: Run, method: str, proxy: rmjax.Proxy, growth: float = 1.0) -> jax.Array:
    form: Any = METHODS[method].form
    return rmjax.batch_map(proxy, annuities.attributes(portfolio(run).moved(growth), form=form))


def errors(deltas: Any, true: np.ndarray) -> dict[str, float]:
    """Equation 9, and the root mean square error per policy as a share of the mean delta."""
    misses = 100 * (np.asarray(deltas, float) - true) / abs(true.mean())
    return {"error": misses.mean(), "per_policy": np.mean(misses**2) ** 0.5}


def accuracy(run: Run, method: str, sets: Sets) -> dict[str, float]:
    def interpolated(_: PRNGKeyArray, **__: Any) -> dict[str, Any]:
        proxy = fitted(run, method, sets)
        return errors(predicted(run, method, proxy), truth(run)) | {
            "iterations": proxy.report.iterations
        }

    name = "-".join(map(str, [slug(method), *sets.sizes, *sets.draws]))
    return {field: x[0] for field, x in run.cell(name, interpolated, 1, **sizes(run)).items()}


def seconds(run: Run, method: str) -> dict[str, np.ndarray]:
    """Of a second call, with the valuation of the chosen contracts."""

    def per_policy() -> Any:
        if method not in METHODS:
            return valuation(run, portfolio(run))
        return predicted(run, method, fitted(run, method, Sets(), anew=True))

    def in_total() -> Any:
        x = annuities.attributes(portfolio(run))
        return proxies.kriging_weights(fitted(run, method, Sets(), anew=True), x)

    def timed(_: PRNGKeyArray, **__: Any) -> dict[str, Any]:
        each = _second_call(per_policy)
        return {
            "Portfolio": _second_call(in_total) if "Kriging" in method else each,
            "Per policy": each,
        }

    return run.cell(f"seconds-{slug(method)}", timed, 1, **sizes(run))


def history(run: Run, **options: Any) -> dict[str, np.ndarray]:
    """The curves of a network with the paper's settings, which is not stopped."""

    def curves(_: PRNGKeyArray, **__: Any) -> dict[str, Any]:
        return fitted(run, PAPER, Sets(), tolerance=0, **options).report.history

    options = {"iterations": run.size(6_000, 1_000)} | options
    name = "-".join(["history", *(f"{key}-{value}" for key, value in options.items())])
    return {field: x[0] for field, x in run.cell(name, curves, 1, **sizes(run)).items()}


def slug(name: str) -> str:
    return "-".join("".join(c if c.isalnum() else " " for c in name.lower()).split())


def _second_call(function: Callable[[], Any]) -> float:
    for _ in range(2):
        start = time.perf_counter()
        jax.block_until_ready(function())
    return time.perf_counter() - start
