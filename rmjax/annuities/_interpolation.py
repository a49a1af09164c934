"""A portfolio's figures from a few contracts that are valued in full."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import proxies
from .._internal._arrays import as_float, replace
from .._internal._batching import map_rows
from .._internal._checks import require, require_choice, require_count, require_finite
from .._internal._warnings import FitWarning, warn
from ..core._measures import Estimate
from ..core._proxy import Fit, Proxy
from ..core._sample import Sample
from ._attributes import CATEGORICAL, Form, MoneynessDistance, attributes, per_guarantee
from ._benefits import checked_basis
from ._monte_carlo import monte_carlo
from ._portfolio import Market, Mortality, Portfolio
from ._sampling import Sampling, choose

METHODS = ("network", "kriging", "idw", "rbf", "gaussian-process")


class Interpolation(NamedTuple):
    """The result of `interpolate`, with its figures by name as in `Valuation`.

    Its errors are measured against Monte Carlo on the same scenarios.

    Attributes:
        contracts, totals: each contract's figures, and the portfolio's.
        total_errors: the validation contracts' total miss, as a share of their total. The network
            trains until this is small, so there only its standard error says anything.
        contract_errors: their root mean square miss, as a share of their mean figure.
        proxies: the fitted proxies, which give a single policy's figures.
        valued: the rows that were valued in full, and which keep those figures.
    """

    contracts: dict[str, Float[Array, " n"]]
    totals: dict[str, float]
    total_errors: dict[str, Estimate]
    contract_errors: dict[str, float]
    proxies: dict[str, Proxy]
    valued: Int[np.ndarray, " valued"]


def network(**options: Any) -> Fit:
    """`proxies.kernel_network`, as tuned for `attributes(portfolio, form="moneyness")`."""
    tuned = {"categorical": CATEGORICAL, "learning_rate": 4.0, "smoothing": 40, "tolerance": 0.002}
    return proxies.kernel_network(**tuned | options)  # type: ignore[arg-type]


def interpolate(
    key: PRNGKeyArray,
    portfolio: Portfolio,
    method: str | Fit = "gaussian-process",
    *,
    representatives: int = 300,
    training: int = 200,
    validation: int = 250,
    sampling: Sampling = "latin-hypercube",
    scenarios: int = 10_000,
    greeks: Sequence[str] = ("delta",),
    market: Market | None = None,
    mortality: Mortality | None = None,
    tolerance: float = 0.05,
) -> Interpolation:
    """Value some contracts by `monte_carlo`, with this key, and interpolate to the others.

    The representatives and training contracts are chosen by `sampling`, and the validation ones are
    a stratified sample of the rest. Every method but the network fits the first two sets together.
    Contracts with an empty account need no scenarios, and are valued exactly. A portfolio that is
    no larger than the three sets is valued in full, with a warning.

    Args:
        method: `"network"`, `"kriging"`, `"idw"`, `"rbf"`, `"gaussian-process"`, or any fit of
            `attributes(portfolio)`.
        tolerance: the share by which a total may miss on the validation contracts, before it is
            refused.
    """
    if isinstance(method, str):
        require_choice(method, "method", METHODS)
    fitted = require_count(representatives, "representatives") + require_count(training, "training")
    needed = fitted + require_count(validation, "validation", minimum=2)
    market, mortality = checked_basis(portfolio, market, mortality)
    # Single policies are interpolated, since a count is no attribute.
    counts = np.asarray(portfolio.policy_count)
    portfolio = replace(portfolio, policy_count=as_float(np.ones_like(counts)))

    def value(rows: np.ndarray, count: int = scenarios) -> dict[str, np.ndarray]:
        options: dict[str, Any] = {"greeks": greeks, "market": market, "mortality": mortality}
        found = monte_carlo(key, portfolio[rows], scenarios=count, **options)
        return {name: np.asarray(figure.value) for name, figure in found.contracts.items()}

    funded = np.asarray(portfolio.account_value) > 0
    if funded.sum() <= needed:
        message = f"Interpolation needs over {needed} contracts, so all were valued by Monte Carlo."
        warn(message, FitWarning)
        return _result(
            counts, value(everything := np.arange(len(portfolio))), {}, {}, {}, everything
        )

    keys = jax.random.split(jax.random.fold_in(key, 2**20), 4)
    left, parts = np.flatnonzero(funded), []
    sets = (representatives, sampling), (training, sampling), (validation, "stratified")
    for set_key, (count, how) in zip(keys[:3], sets, strict=True):
        parts.append(left[choose(set_key, portfolio[left], count, method=how)])  # type: ignore[arg-type]
        left = np.setdiff1d(left, parts[-1])
    rows, empty = np.concatenate(parts), np.flatnonzero(~funded)
    known, exact = value(rows), value(empty, 2) if len(empty) else None

    seen = needed if method == "network" else fitted
    contracts, totals, spreads, found = {}, {}, {}, {}
    for name, y in known.items():
        fit, form = _fit(method, name, portfolio, representatives, validation)
        x = attributes(portfolio, form=form)
        found[name] = fit(keys[3], Sample(x[rows[:seen]], y[:seen]))
        figures = contracts[name] = np.array(map_rows(found[name], x, task="Interpolating"))
        misses = counts[parts[2]] * (figures[parts[2]] - y[fitted:])
        size = abs(np.mean(counts[parts[2]] * y[fitted:], dtype=float)) or 1.0
        totals[name] = Estimate(misses.mean() / size, misses.std(ddof=1) / validation**0.5 / size)
        spreads[name] = float(np.mean(misses**2) ** 0.5 / size)
        figures[rows] = y
        if exact is not None:
            figures[empty] = exact[name]
        advice = "A kind of contract was not among those valued; use more representatives."
        require_finite(as_float(figures), f"The interpolated {name}", advice)
        require(
            abs(totals[name].value) <= tolerance,
            f"On the validation contracts the total {name} is off by {totals[name].value:.1%}. Use"
            " another --method, more --representatives or a larger --tolerance (in Python, the"
            " arguments of those names).",
        )
    return _result(counts, contracts, totals, spreads, found, np.concatenate([rows, empty]))


def _fit(
    method: str | Fit, figure: str, portfolio: Portfolio, first: int, last: int
) -> tuple[Fit, Form]:
    """A method's fit for one figure, and the attributes that it reads."""
    if method == "network" and figure == "delta":
        return network(representatives=first, validation=last), "moneyness"
    oldest = float(np.max(np.asarray(portfolio.age)))
    fits = {
        # Unlike the delta, a value is largest where the account is far below the guarantee.
        "network": per_guarantee(network(categorical=(0,), learning_rate=1.0)),
        "kriging": proxies.kriging(categorical=CATEGORICAL),
        "idw": proxies.idw(power=100, distance=MoneynessDistance(oldest)),
        "rbf": proxies.rbf(categorical=CATEGORICAL),
        "gaussian-process": per_guarantee(proxies.gaussian_process()),
    }
    return fits[method] if isinstance(method, str) else method, "amounts"


def _result(counts: np.ndarray, each: dict[str, np.ndarray], *rest: Any) -> Interpolation:
    contracts = {name: counts * figures for name, figures in each.items()}
    totals = {name: float(figures.sum(dtype=float)) for name, figures in contracts.items()}
    return Interpolation({name: as_float(x) for name, x in contracts.items()}, totals, *rest)
