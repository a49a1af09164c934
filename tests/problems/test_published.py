"""The published problems, against their known figures and against their own simulation."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from rmjax import problems


def formula(name, z):
    """The problem is made in the same program, which spares compiling each of its operations."""

    def values(z):
        problem = problems.get(name)
        return jax.vmap(lambda z: problem.exact(problem.outer(z)))(z)

    return np.asarray(jax.jit(values)(z), float)


def tail(losses, level):
    worst = np.sort(losses)[round(level * len(losses)) :]
    return worst[0], worst.mean()


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("barrier-calls-1", {0.9: (4.6628, 6.0534)}),
        ("savings-fund", {0.995: (252.7587, 285.81)}),
        ("two-year-straddle", {0.99: (48.9136, 54.162)}),
        ("quadratic", {0.975: (0.0804777, 0.1160451)}),
        (
            "long-put",
            {0.9: (0.85939, 1.03164), 0.99: (1.22053, 1.29879), 0.999: (1.39015, 1.43368)},
        ),
        ("barrier-puts", {0.95: (0.3611, 0.7685)}),
    ],
)
def test_the_tail_by_quadrature_of_the_formula(name, figures):
    z = special.ndtri((np.arange(200_000) + 0.5) / 200_000)[:, None]
    losses = formula(name, z)
    for level, expected in figures.items():
        assert tail(losses, level) == pytest.approx(expected, rel=2e-4)


def test_the_tail_of_ten_barrier_stocks():
    z = special.ndtri(stats.qmc.Sobol(10, bits=52, rng=0).random(2**19))
    found = tail(formula("barrier-calls-10", z), 0.9)
    assert found == pytest.approx((26.772, 36.775), abs=0.08)  # four standard errors


@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.barrier_calls(stocks=2, steps=3, spot=108.0),
        problems.barrier_puts,
        lambda: problems.savings_fund(guarantee=0.01),
        problems.quadratic,
        problems.long_put,
    ],
)
def test_the_formula_is_the_mean_of_the_payoff(make):
    problem, generator = make(), np.random.default_rng(1)
    paths = generator.normal(size=(200_000, *problem.inner_shape))

    @jax.jit
    def both(z, paths):
        state = problem.outer(z)
        return problem.exact(state), jax.vmap(problem.inner, (None, 0))(state, paths)

    for shift in (-2.5, 0.3, 2.0):
        exact, losses = map(np.asarray, both(np.full(problem.outer_shape, shift), paths))
        assert abs(losses.mean(dtype=float) - exact) < 4 * stats.sem(losses) + 1e-5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: problems.barrier_calls(barriers=95.0), "above its strike"),
        (lambda: problems.barrier_puts(strikes=(101.0, 110.0)), "one per option"),
        (lambda: problems.savings_fund(exits=2.0), "yearly share"),
        (lambda: problems.quadratic(horizon=0.0), "horizon"),
    ],
)
def test_bad_terms_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
