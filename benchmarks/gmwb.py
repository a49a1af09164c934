"""The GMWB's inner simulation: 4,096 scenarios of 240 months with 100 paths, 1.2e10 contract steps.

Every side is in float32, skips the dates already past, and shares its draws among 512 scenarios.
NumPy has one thread, so Numba is the peer. The check is the root mean square distance from the true
losses, which is the inner noise.
"""

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, use_devices

OUTER, INNER, MONTHS, GROUP = 4_096, 100, 240, 512
REPEATS, F = 7, np.float32
OPERATIONS = 18  # in a step with its derivative, counting comparisons and selections
WITHDRAWAL, KEPT, NET_FEE, RATE = F(0.00375), F(0.998), F(0.001), 0.002
VOLATILITIES, TO_FIRST = np.array([0.035, 0.08]), np.array([0.96, 0.2])
DISCOUNTS = np.exp(-RATE * np.arange(1, MONTHS + 1)).astype(F)


def _setting() -> tuple[rmjax.Problem, jax.Array, np.ndarray]:
    key, problem = jax.random.key(0), rmjax.problems.gmwb()
    z = rmjax.scenarios(key, problem, OUTER)
    return problem, z, np.asarray(rmjax.conditional_values(key, problem, z))


def _peer(deltas: object, rows: int) -> Work:
    """`deltas(funds, guarantees, regimes)` gives the dollar deltas, by date and scenario."""
    problem, z, truth = _setting()
    growth, regimes = (
        np.ascontiguousarray(np.asarray(x[:rows]).T) for x in jax.vmap(problem.outer)(z)
    )

    def run() -> np.ndarray:
        funds, guarantees = np.full((2, MONTHS + 1, rows), 1000, F)
        cash = np.empty((MONTHS, rows), F)
        for t in range(MONTHS):
            fund = funds[t] * growth[t] * KEPT
            guarantees[t + 1] = np.maximum(guarantees[t], fund)
            left = fund - WITHDRAWAL * guarantees[t + 1]
            funds[t + 1], cash[t] = np.maximum(left, 0), np.maximum(-left, 0) - NET_FEE * fund
        return DISCOUNTS @ (deltas(funds, guarantees, regimes) * (np.exp(RATE) - growth) + cash)

    def check(losses: np.ndarray) -> dict[str, float]:
        return {"noise": np.mean((losses - truth[:rows]) ** 2) ** 0.5}

    return Work(run, check, repeats=REPEATS if rows == OUTER else 2, scale=OUTER / rows)


def numpy(_: Records) -> Work:
    generator = np.random.default_rng(0)

    def deltas(funds: np.ndarray, guarantees: np.ndarray, regimes: np.ndarray) -> np.ndarray:
        found = np.empty((MONTHS, GROUP), F)
        for t in range(MONTHS):
            fund, guarantee = (np.tile(x[t], (INNER, 1)) for x in (funds, guarantees))
            d_fund, d_guarantee, total = fund.copy(), np.zeros_like(fund), np.zeros(GROUP, F)
            chains, chosen = np.tile([0, 1], (INNER, 1)), np.eye(2, dtype=F)[:, regimes[t]]
            for discount in DISCOUNTS[: MONTHS - t]:
                spread = VOLATILITIES[chains]
                returns = RATE - spread**2 / 2 + spread * generator.standard_normal((INNER, 1))
                growth = (np.exp(returns).astype(F) * KEPT) @ chosen
                chains = (generator.random((INNER, 1)) > TO_FIRST[chains]).astype(int)
                fund *= growth
                d_fund *= growth
                d_guarantee += (fund > guarantee) * (d_fund - d_guarantee)
                np.maximum(guarantee, fund, out=guarantee)
                fund -= WITHDRAWAL * guarantee
                d_left, fees = d_fund - WITHDRAWAL * d_guarantee, NET_FEE * d_fund.sum(axis=0)
                np.multiply(d_left, fund > 0, out=d_fund)
                np.maximum(fund, 0, out=fund)
                total += discount * ((d_fund - d_left).sum(axis=0) - fees)
            found[t] = total / INNER
        return found

    return _peer(deltas, GROUP)


def numba_loop(_: Records) -> Work:
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def deltas(funds: np.ndarray, guarantees: np.ndarray, regimes: np.ndarray) -> np.ndarray:
        found = np.zeros((MONTHS, OUTER), F)
        for group in numba.prange(OUTER // GROUP):
            rows = slice(group * GROUP, (group + 1) * GROUP)
            factors, chains = np.empty(2, F), np.empty(2, np.int64)
            for t in range(MONTHS):
                total, second = np.zeros(GROUP, F), regimes[t, rows].astype(F)
                for _ in range(INNER):
                    fund, guarantee = funds[t, rows].copy(), guarantees[t, rows].copy()
                    d_fund, d_guarantee = fund.copy(), np.zeros(GROUP, F)
                    chains[0], chains[1] = 0, 1
                    for lag in range(MONTHS - t):
                        z, u = np.random.standard_normal(), np.random.random()  # noqa: NPY002
                        for start in range(2):
                            spread = VOLATILITIES[chains[start]]
                            factors[start] = KEPT * np.exp(RATE - spread**2 / 2 + spread * z)
                            chains[start] = u > TO_FIRST[chains[start]]
                        base, gap, discount = factors[0], factors[1] - factors[0], DISCOUNTS[lag]
                        for i in range(GROUP):
                            growth = base + gap * second[i]
                            f, df, g, dg = (
                                fund[i] * growth,
                                d_fund[i] * growth,
                                guarantee[i],
                                d_guarantee[i],
                            )
                            dg, g = df if f > g else dg, max(f, g)
                            left, d_left = f - WITHDRAWAL * g, df - WITHDRAWAL * dg
                            kept = d_left if left > 0 else F(0)
                            total[i] += discount * (kept - d_left - NET_FEE * df)
                            fund[i], d_fund[i], guarantee[i], d_guarantee[i] = (
                                max(left, F(0)),
                                kept,
                                g,
                                dg,
                            )
                found[t, rows] = total / F(INNER)
        return found

    return _peer(deltas, OUTER)


def ours(_: Records) -> Work:
    use_devices()
    problem, z, truth = _setting()
    return Work(
        lambda: rmjax.inner_sample(jax.random.key(1), problem, z, inner=INNER).y,
        lambda losses: {"noise": np.mean((losses - truth) ** 2) ** 0.5},
        REPEATS,
        needs={"operations": OPERATIONS * OUTER * INNER * MONTHS * (MONTHS + 1) / 2},
    )


SIDES = {"NumPy": numpy, "Numba": numba_loop, "rmjax": ours}
PEERS, IN_TURN = {"rmjax": ("Numba",)}, True
