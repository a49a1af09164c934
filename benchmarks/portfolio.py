"""Values and deltas of 100,000 variable annuities on 10,000 scenarios, with standard errors.

Every side is in float32, ends each contract at its maturity, has a shorter path for contracts
without withdrawals, and counts in units of the fund, which needs no division. The checks are the
mean contract's figures, on each side's own scenarios. NumPy has one thread, so Numba is the peer.
"""

from collections.abc import Callable

import jax
import numpy as np

from rmjax import annuities

from ._sides import Records, Work, use_devices

CONTRACTS, SCENARIOS, YEARS = 100_000, 10_000, 25
REPEATS, F = 7, np.float32
OPERATIONS = np.array([6, 22])  # in a year with its delta, by rider, counting comparisons too


def _book() -> annuities.Portfolio:
    return annuities.synthetic(jax.random.key(0), CONTRACTS)


def _peer(value: Callable[..., tuple[np.ndarray, np.ndarray]], rows: int) -> Work:
    """`value` gives each contract's means and deviations, and each scenario's totals."""
    book, rates = jax.tree.map(np.asarray, _book()[:rows]), np.asarray(annuities.iam_1996().rates)
    years = np.arange(YEARS)

    def run() -> tuple[np.ndarray, np.ndarray]:
        z = np.random.default_rng(0).standard_normal((YEARS, SCENARIOS), F)
        stock = np.exp(np.cumsum(F(0.01) + F(0.2) * z, axis=0))
        q = rates[book.gender[:, None], book.age[:, None] - 5 + years]
        alive = np.cumprod(1 - q, axis=1) * np.exp(-0.03 * (years + 1))
        rate, account = book.withdrawal_rate[:, None], book.account_value[:, None]
        guarantees = book.guarantee_value / book.account_value
        sales = guarantees[:, None] * np.clip(1 - years * rate, 0, rate)
        schedule = (x.astype(F) for x in (sales, account * alive * q / (1 - q), account * alive))
        return value(stock, 1 / stock, guarantees, book.maturity, *schedule)

    def check(found: tuple[np.ndarray, np.ndarray]) -> dict[str, float]:
        return dict(zip(("value", "delta"), found[1].mean(axis=1) / rows, strict=True))

    return Work(run, check, REPEATS if rows == CONTRACTS else 2, scale=CONTRACTS / rows)


def numpy(_: Records) -> Work:
    def value(stock, inverse, guarantees, maturities, sales, dying, surviving):
        moments, totals = np.empty((len(guarantees), 2, 2), F), np.zeros((2, SCENARIOS))
        for c, guarantee in enumerate(guarantees):
            units, figures = np.ones(SCENARIOS, F), np.zeros((2, SCENARIOS), F)
            for t in range(maturities[c]):
                gap = np.maximum(guarantee - stock[t], 0)
                if not sales[c, 0]:
                    figures[0] += dying[c, t] * gap
                    figures[1] -= dying[c, t] * stock[t] * (gap > 0)
                    continue
                left, held = units - sales[c, t] * inverse[t], units > 0
                figures[0] += dying[c, t] * units * gap
                figures[0] -= surviving[c, t] * np.minimum(left, 0) * stock[t]
                figures[1] += dying[c, t] * (held * gap - units * guarantee * (gap > 0))
                figures[1] -= surviving[c, t] * stock[t] * (held & (left <= 0))
                units = np.maximum(left, 0)
            moments[c] = figures.mean(axis=1), figures.std(axis=1)
            totals += figures
        return moments, totals

    return _peer(value, CONTRACTS // 50)


def numba_loop(_: Records) -> Work:
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def value(stock, inverse, guarantees, maturities, sales, dying, surviving):
        groups, zero = 100, F(0)
        moments, totals = np.empty((len(guarantees), 2, 2), F), np.zeros((groups, 2, SCENARIOS), F)
        for group in numba.prange(groups):
            for c in range(group, len(guarantees), groups):
                guarantee, units = guarantees[c], np.ones(SCENARIOS if sales[c, 0] else 0, F)
                values, deltas = np.zeros(SCENARIOS, F), np.zeros(SCENARIOS, F)
                for t in range(maturities[c]):
                    sale, on_death, on_survival = sales[c, t], dying[c, t], surviving[c, t]
                    prices, inverses = stock[t], inverse[t]
                    if not sales[c, 0]:
                        for s in range(SCENARIOS):
                            values[s] += on_death * max(guarantee - prices[s], zero)
                            deltas[s] -= on_death * (prices[s] if guarantee > prices[s] else zero)
                        continue
                    for s in range(SCENARIOS):
                        price, u = prices[s], units[s]
                        gap, left = max(guarantee - price, zero), u - sale * inverses[s]
                        values[s] += on_death * u * gap - on_survival * min(left, zero) * price
                        slope = on_death * (gap - (u * guarantee if gap > 0 else zero))
                        slope -= on_survival * (zero if left > 0 else price)
                        deltas[s] += slope if u > 0 else zero
                        units[s] = max(left, zero)
                for k, figure in enumerate((values, deltas)):
                    total, squares = zero, zero
                    for s in range(SCENARIOS):
                        total += figure[s]
                        totals[group, k, s] += figure[s]
                    mean = total / F(SCENARIOS)
                    for s in range(SCENARIOS):
                        squares += (figure[s] - mean) * (figure[s] - mean)
                    moments[c, 0, k], moments[c, 1, k] = mean, np.sqrt(squares / SCENARIOS)
        return moments, totals.sum(axis=0)

    return _peer(value, CONTRACTS)


def ours(_: Records) -> Work:
    use_devices()
    book = _book()
    return Work(
        lambda: annuities.monte_carlo(jax.random.key(1), book, scenarios=SCENARIOS),
        lambda found: {name: total.value / CONTRACTS for name, total in found.totals.items()},
        REPEATS,
        needs={
            "operations": SCENARIOS
            * float(OPERATIONS[np.asarray(book.rider)] @ np.asarray(book.maturity))
        },
    )


SIDES = {"NumPy": numpy, "Numba": numba_loop, "rmjax": ours}
PEERS, IN_TURN = {"rmjax": ("Numba",)}, True
