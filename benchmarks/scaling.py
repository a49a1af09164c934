"""Ten times the scenarios: nested simulation, a proxy's valuation, and an annuity portfolio."""

import functools

import jax

import rmjax

from ._sides import Records, Work, use_devices


def nested(count: int, _: Records) -> Work:
    use_devices()
    problem, estimator = rmjax.problems.get("insurance-40"), rmjax.nested(outer=count, inner=10)
    return Work(lambda: estimator(jax.random.key(0), problem))


def measured(count: int, _: Records) -> Work:
    use_devices()
    problem, key = rmjax.problems.get("insurance-40"), jax.random.key(0)
    proxy = rmjax.proxies.relu(iterations=20)(
        key, rmjax.simulate(key, problem, 2_000, inputs="drivers")
    )
    return Work(lambda: rmjax.measure(key, problem, proxy, inputs="drivers", outer=count))


def portfolio(count: int, _: Records) -> Work:
    use_devices()
    book = rmjax.annuities.synthetic(jax.random.key(0), 4_096)
    return Work(lambda: rmjax.annuities.monte_carlo(jax.random.key(1), book, scenarios=count))


SIDES = {
    f"{label}, {factor * usual:,}": functools.partial(side, factor * usual)
    for label, side, usual in (
        ("Nested, 10 paths", nested, 20_000),
        ("A ReLU proxy", measured, 2**18),
        ("4,096 annuities", portfolio, 10_000),
    )
    for factor in (1, 10)
}
