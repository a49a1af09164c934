"""The stock, currency and annuity problems, each against something independent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import rmjax
from rmjax import models, payoffs, problems


def normals(*shape):
    return np.random.default_rng(0).standard_normal(shape, "float32")


def mean_and_error(values):
    """Of independent rows."""
    values = np.asarray(values, float)
    return rmjax.Estimate(values.mean(axis=0), stats.sem(values))


def assert_within(estimate, expected, errors=4.5):
    value, error, expected = map(np.asarray, (*estimate, expected))
    assert np.all(np.abs(value - expected) <= errors * error + 1e-5 * np.abs(expected) + 1e-7)


@pytest.mark.parametrize("name", ["option-book", "basket", "gmib"])
def test_formulas_agree_with_simulated_values_and_deltas(key, name):
    problem = problems.get(name)
    state = jax.jit(problem.outer)(normals(*problem.outer_shape))
    mean, gradient = rmjax.state_greeks(key, problem, state, samples=2**18)
    value, slopes = jax.jit(jax.value_and_grad(problem.exact))(state)
    assert_within(mean, value)
    assert_within(gradient, slopes)


def test_a_digital_has_its_delta_whether_smoothed_or_not(key):
    digital, state = problems.get("digital"), jnp.array([101.0])
    value, delta = jax.jit(jax.value_and_grad(digital.exact))(state)
    mean, gradient = rmjax.state_greeks(key, digital, state)
    assert_within(mean, value)
    assert_within(gradient, delta)
    left = 1 / 3 - 1 / 52

    def inner(price, z):
        end = models.Stocks(0.2).step(price, z, left, 0.01)[0]
        return 100 * np.exp(-0.01 * left) * payoffs.digital(end, 100, width=1)

    assert_within(
        rmjax.state_greeks(key, rmjax.Problem(digital.outer, inner, 1, 1), state).gradient, delta
    )


def test_soft_barriers():
    path = jnp.array([90.0, 109.0, 111.0])
    assert payoffs.barrier_survival(path, 110, width=4) == 0.75 * 0.25
    assert payoffs.barrier_survival(path, 110, width=0) == 0
    assert payoffs.barrier_survival(path, 80, width=4, up=False) == 1
    with pytest.raises(ValueError, match="negative"):
        payoffs.digital(1, 1, width=-1)


def test_the_autocallable_remembers_coupons_and_knock_in():
    note = problems.autocallable(volatilities=[0.0], rate=0.0, drift=0.0, smoothing=0.0)
    value = jax.jit(lambda state: note.inner(state, jnp.zeros(note.inner_shape)))
    # The state is the price, then alive, owed, knocked in and paid; four fixings are left.
    assert value(jnp.array([110.0, 1, 8, 0, 0])) == 100 + 8 + 4
    assert value(jnp.array([90.0, 1, 8, 0, 3])) == 3 + 100 + 8 + 16
    assert value(jnp.array([90.0, 1, 0, 1, 0])) == 90 + 16
    assert value(jnp.array([70.0, 1, 8, 0, 0])) == 100
    assert value(jnp.array([60.0, 1, 8, 0, 0])) == 60
    assert value(jnp.array([60.0, 0, 0, 0, 104])) == 104
    np.testing.assert_allclose(jax.jit(note.outer)(jnp.zeros(note.outer_shape)), [100, 1, 0, 0, 8])


def test_local_volatility_keeps_martingales_and_correlation():
    model = models.LocalVolatility(lambda t, s: 0.2 * (s / 100) ** -0.5, 0.6, stocks=2)
    simulate = jax.vmap(lambda z: model.simulate(jnp.full(2, 100.0), z, 1 / 12, drifts=0.03))
    paths = np.asarray(jax.jit(simulate)(normals(50_000, 12, 2)))
    assert_within(mean_and_error(paths[:, -1]), 100 * np.exp(0.03))
    assert np.corrcoef(np.log(paths[:, 1]).T)[0, 1] == pytest.approx(
        0.6, abs=4 * 0.64 / 50_000**0.5
    )


def test_foreign_bonds_are_martingales_in_domestic_units():
    correlation = 0.5 * np.eye(5) + 0.5
    model = models.GaussianCurrencies(
        [0.02, 0.05], [0.0, 0.6], np.full((2, 2), 0.02), [0.2], correlation, 8
    )

    def deflated(z):
        first = model.simulate(jnp.zeros((2, 2)), jnp.ones(1), z[:2])
        later = model.simulate(first.factors[-1], first.exchange[-1, 1:], z[2:], start=2)
        bonds = jax.vmap(lambda c: model.bonds(c, 5, later.factors[-1, c], 3))(jnp.arange(2))
        return bonds * later.exchange[-1][:, None] / first.cash[-1] / later.cash[-1]

    prices = jax.jit(jax.vmap(deflated))(normals(200_000, 5, 5))
    assert_within(mean_and_error(prices), np.exp(-np.outer([0.02, 0.05], [6, 7, 8])))


@pytest.mark.parametrize(("name", "size"), [("autocallable", 8), ("netting-set", 49)])
def test_pathwise_derivatives_match_differences(float64, name, size):
    problem = problems.get(name)
    draw = np.random.default_rng(0).standard_normal
    outer, inner = draw(problem.outer_shape), draw(problem.inner_shape)
    state, step = np.asarray(jax.jit(problem.outer)(outer)), 1e-6 * draw(size)
    loss = jax.jit(jax.value_and_grad(lambda state: problem.inner(state, inner)))
    difference = (float(loss(state + step)[0]) - float(loss(state - step)[0])) / 2
    assert np.asarray(loss(state)[1]) @ step == pytest.approx(difference, rel=1e-5)


def test_linear_transitions_agree_with_van_loans_exponential():
    draws = np.random.default_rng(0)
    a, b, root = draws.normal(size=(3, 3)) / 2, draws.normal(size=3), draws.normal(size=(3, 3))
    step = models.linear_transition(a, b, root @ root.T, 2.0)
    affine = linalg.expm(2 * np.block([[a, b[:, None]], [np.zeros((1, 4))]]))
    blocks = linalg.expm(2 * np.block([[-a, root @ root.T], [0 * a, a.T]]))
    expected = affine[:3, :3], affine[:3, 3], blocks[3:, 3:].T @ blocks[:3, 3:]
    for ours, theirs in zip(step, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_gmibs_forward_measure_agrees_with_fine_steps_under_the_pricing_measure():
    """Both the discounting and the annuity's payments are simulated here, step by step."""
    state, dt, count = np.array([4.7, 0.01, 0.012]), 1 / 16, 20_000
    correlation = [[1, -0.3, 0.06], [-0.3, 1, -0.04], [0.06, -0.04, 1]]
    loadings = np.array([[0.18], [0.01], [0.0012]]) * np.linalg.cholesky(correlation) * dt**0.5
    draws = np.random.default_rng(0)

    def drift(x):
        return np.stack([x[1] - 0.18**2 / 2, 0.25 * (0.02 - x[1]) - 0.02 * 0.01, 0.07 * x[2]]) * dt

    def advance(x, years):
        integral = 0
        for _ in range(round(years / dt)):
            half = loadings @ draws.normal(size=(3, count // 2))
            shock = np.stack([half, -half], axis=2).reshape(3, -1)
            new = x + (drift(x) + drift(x + drift(x) + shock)) / 2 + shock
            integral, x = integral + (x[1:] + new[1:]).sum(axis=0) * dt / 2, new
        return x, np.exp(-integral)

    end, discount = advance(np.tile(state[:, None], count), 14)
    x, running, annuity = end, 1, 0
    for _ in range(10):
        x, year = advance(x, 1)
        running = running * year
        annuity = annuity + running
    contract = problems.gmib(income=20.0, payments=10)
    logs = np.asarray(contract.inner.__self__.annuity, float) @ np.vstack([end, np.ones(count)])
    affine = np.exp(logs).sum(axis=0)
    assert_within(mean_and_error((annuity - affine).reshape(-1, 2).mean(axis=1)), 0)
    pairs = (discount * np.maximum(np.exp(end[0]), 20 * affine)).reshape(-1, 2)
    assert_within(mean_and_error(pairs.mean(axis=1)), jax.jit(contract.exact)(state))


@pytest.mark.parametrize(
    ("name", "es", "error"),
    [("put", 8.50746, 1e-4), ("option-book", 105.52, 0.05), ("gmib", 142.8, 0.1)],
)
def test_references_agree_with_separate_programs(key, name, es, error):
    risk = rmjax.reference(outer=2**12, repetitions=8)(key, problems.get(name))
    ours = risk.diagnostics["standard_errors"]["expected_shortfall"]
    assert abs(risk.expected_shortfall - es) < 3 * np.hypot(error, ours)


def test_the_puts_quantile():
    put = problems.get("put")
    value = jax.jit(lambda z: put.exact(put.outer(z)))(np.array([stats.norm.ppf(0.005)]))
    assert value == pytest.approx(8.33558, abs=1e-4)
