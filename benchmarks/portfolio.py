"""Values and deltas of 100,000 variable annuities on 10,000 scenarios, with standard errors.

Every side is in float32, and ends each contract at its maturity. The checks are the mean contract's
figures, on each side's own scenarios.
"""

from collections.abc import Callable

import jax
import numpy as np

from rmjax import annuities

from ._sides import Records, Work, use_devices

CONTRACTS, SCENARIOS, YEARS = 100_000, 10_000, 25
F = np.float32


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
        rate = book.withdrawal_rate[:, None]
        paid = book.guarantee_value[:, None] * np.clip(1 - years * rate, 0, rate)
        schedule = (x.astype(F) for x in (paid, alive * q / (1 - q), alive))
        return value(
            stock, 1 / stock, book.account_value, book.guarantee_value, book.maturity, *schedule
        )

    def check(found: tuple[np.ndarray, np.ndarray]) -> dict[str, float]:
        return dict(zip(("value", "delta"), found[1].mean(axis=1) / rows, strict=True))

    return Work(run, check, scale=CONTRACTS / rows)


def numpy(_: Records) -> Work:
    def value(stock, inverse, accounts, guarantees, maturities, paid, dying, surviving):
        moments, totals = np.empty((len(accounts), 2, 2), F), np.zeros((2, SCENARIOS))
        for c, (account, guarantee) in enumerate(zip(accounts, guarantees, strict=True)):
            units, d_units = np.ones(SCENARIOS, F), np.zeros(SCENARIOS, F)
            figures = np.zeros((2, SCENARIOS), F)
            for t in range(maturities[c]):
                price = account * stock[t]
                gap, fund = np.maximum(guarantee - price, 0), units * price
                left, d_left = fund - paid[c, t], fund + d_units * price
                funded, scale = left > 0, inverse[t] / account
                figures[0] += dying[c, t] * units * gap - surviving[c, t] * np.minimum(left, 0)
                figures[1] += dying[c, t] * (d_units * gap - fund * (gap > 0))
                figures[1] -= surviving[c, t] * d_left * ~funded
                units, d_units = left * scale * funded, (d_left - left) * scale * funded
            moments[c] = figures.mean(axis=1), figures.std(axis=1)
            totals += figures
        return moments, totals

    return _peer(value, CONTRACTS // 50)


def numba_loop(_: Records) -> Work:
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def value(stock, inverse, accounts, guarantees, maturities, paid, dying, surviving):
        groups, zero = 100, F(0)
        moments, totals = np.empty((len(accounts), 2, 2), F), np.zeros((groups, 2, SCENARIOS), F)
        for group in numba.prange(groups):
            for c in range(group, len(accounts), groups):
                account, guarantee, reciprocal = accounts[c], guarantees[c], F(1) / accounts[c]
                units, d_units = np.ones(SCENARIOS, F), np.zeros(SCENARIOS, F)
                values, deltas = np.zeros(SCENARIOS, F), np.zeros(SCENARIOS, F)
                for t in range(maturities[c]):
                    due, on_death, on_survival = paid[c, t], dying[c, t], surviving[c, t]
                    prices, inverses = stock[t], inverse[t]
                    for s in range(SCENARIOS):
                        price, scale, u, du = (
                            account * prices[s],
                            reciprocal * inverses[s],
                            units[s],
                            d_units[s],
                        )
                        gap, left, d_left = (
                            max(guarantee - price, zero),
                            u * price - due,
                            (u + du) * price,
                        )
                        d_death = du * gap - (u * price if gap > 0 else zero)
                        values[s] += on_death * u * gap - on_survival * min(left, zero)
                        deltas[s] += on_death * d_death - on_survival * (
                            zero if left > 0 else d_left
                        )
                        units[s] = max(left, zero) * scale
                        d_units[s] = (d_left - left) * scale if left > 0 else zero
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
    )


SIDES = {"NumPy": numpy, "Numba": numba_loop, "rmjax": ours}
PEERS = {"rmjax": ("NumPy", "Numba")}
