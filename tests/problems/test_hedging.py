import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmjax
from rmjax import models, problems
from rmjax.payoffs import GMMB, GMWB, Account

START = Account(1000.0, 1000.0)
TERMS = {"withdrawal": 0.06, "gross_fee": 0.004, "net_fee": 0.003}
PERIODS = 19  # no multiple of the unrolled stretch


@pytest.fixture(scope="module")
def short():
    return problems.gmwb(periods=PERIODS, points=1_024, shared=4, before_withdrawal=True, **TERMS)


def printed_delta(fund, guarantee, paid, growth, rate=0.002):
    """Equation 1 and its recursion, times the stock price."""
    gamma, gross, net = TERMS.values()
    d_fund, d_guarantee, d_paid, total = fund, 0.0, 0.0, 0.0
    for lag, factor in enumerate(growth * (1 - gross), start=1):
        d_fund = (paid < fund) * (d_fund - d_paid) * factor
        fund = max(fund - paid, 0) * factor
        d_guarantee = d_fund if guarantee < fund else d_guarantee
        guarantee = max(guarantee, fund)
        paid, d_paid = gamma * guarantee, gamma * d_guarantee
        total += np.exp(-rate * lag) * ((paid > fund) * (d_paid - d_fund) - net * d_fund)
    return total


pathwise = jax.jit(problems.pathwise)


@given(st.integers(0, 2**31), st.floats(50, 1000))
def test_pathwise_delta_follows_the_printed_recursion(seed, fund):
    growth = np.exp(0.08 * np.random.default_rng(seed).normal(size=30))
    found = pathwise(GMWB(**TERMS), Account(fund, 1000.0), growth, rate=0.002).dollar_delta
    assert float(found) == pytest.approx(printed_delta(fund, 1000, 0, growth), rel=1e-3, abs=0.01)


def test_one_inner_call_is_equation_3(short):
    generator, model = np.random.default_rng(0), models.RegimeSwitching()
    z_outer, z_inner = (
        generator.normal(size=shape) for shape in (short.outer_shape, short.inner_shape)
    )
    z_outer[3, 1] = 3  # into the second regime
    path = jax.jit(short.outer)(jnp.asarray(z_outer, "float32"))
    assert set(np.asarray(path.regimes)) == {0, 1}

    def pricing_growth(z, regime):
        for move, switch in z:
            volatility = float(model.volatilities[regime])
            yield np.exp(0.002 - volatility**2 / 2 + volatility * move)
            regime = int(stats.norm.cdf(switch) > model.transitions[regime, 0])

    fund, guarantee, paid, loss = 1000.0, 1000.0, 0.0, 0.0
    pieces = np.split(z_inner, np.cumsum(np.arange(PERIODS, 1, -1)))
    for date, (growth, regime, z) in enumerate(zip(*map(np.asarray, path), pieces, strict=True)):
        held = printed_delta(fund, guarantee, paid, np.array(list(pricing_growth(z, regime))))
        fund = max(fund - paid, 0) * growth * (1 - TERMS["gross_fee"])
        guarantee = max(guarantee, fund)
        paid = TERMS["withdrawal"] * guarantee
        cash = max(paid - fund, 0) - TERMS["net_fee"] * fund
        loss += np.exp(-0.002 * (date + 1)) * (held * (np.exp(0.002) - growth) + cash)
    found = jax.jit(short.inner)(path, jnp.asarray(z_inner, "float32"))
    assert float(found) == pytest.approx(loss, rel=1e-3)


def test_simulated_losses_agree_with_the_grid(key, short):
    z = rmjax.scenarios(key, short, 10)
    sample = rmjax.inner_sample(key, short, z, inner=4_000)
    scores = (sample.y - rmjax.conditional_values(key, short, z)) / jnp.sqrt(sample.noise)
    assert np.abs(scores).max() < 4
    assert (sample.x.shape, sample.factors) == ((10, PERIODS), 1)


def test_grid_and_simulation_agree_on_the_papers_contract():
    model, grid = (
        models.RegimeSwitching(),
        problems.guarantee_grid(GMWB(), periods=240, points=2_048),
    )

    def one(z, account, regime):
        growth = model.paths(z, regime=regime, measure="pricing").growth
        return jnp.stack(problems.pathwise(GMWB(), account, growth, rate=model.rate))

    z = np.random.default_rng(0).standard_normal((20_000, 240, 2), "float32")
    many = jax.jit(jax.vmap(one, (0, None, None)))
    for account, regime in ((START, 0), (Account(400.0, 1200.0), 1)):
        figures = np.asarray(many(z, account, regime), float)
        mean, error = figures.mean(axis=0), stats.sem(figures)
        solved = np.array([grid.value(0, account, regime), grid.dollar_delta(0, account, regime)])
        assert np.all(np.abs(solved - mean) < 4 * error)
    assert grid.change < 1e-3


def test_gmmb_under_black_scholes_has_its_closed_form():
    model = models.black_scholes(volatility=0.05)
    grid = problems.guarantee_grid(GMMB(maturity=60), model, periods=60, points=16_384)
    for date, fund in ((0, 1000), (30, 700), (59, 1050), (10, 0.01), (10, 1e5)):
        left = 60 - date
        forward, strike = fund * 0.998**left, 1000 * np.exp(-0.002 * left)
        spread, fees = 0.05 * left**0.5, 0.001 * fund * np.sum(0.998 ** np.arange(1, left + 1))
        d = np.log(forward / strike) / spread + spread / 2
        delta = -forward * stats.norm.cdf(-d) - fees
        account = Account(float(fund), 1000.0)
        close = {"rel": 1e-4, "abs": 0.05}
        assert float(grid.dollar_delta(date, account)) == pytest.approx(delta, **close)
        value = strike * stats.norm.cdf(spread - d) + delta
        assert float(grid.value(date, account)) == pytest.approx(value, **close)


def test_a_users_forward_is_hedged_exactly():
    def forward(stock, growth, date):
        return stock * growth, jnp.where(date == 3, stock * growth, 0)

    problem = problems.hedged(forward, 100.0, periods=3, model=models.black_scholes(volatility=0.0))
    drivers = np.random.default_rng(0).standard_normal((100, problem.dimension), "float32")
    assert np.asarray(jax.jit(jax.vmap(problem.loss))(drivers)) == pytest.approx(100, rel=1e-5)


def test_the_chain_spends_its_stationary_share_in_each_regime():
    z = np.random.default_rng(0).standard_normal((2_000, 60, 2), "float32")
    paths = jax.jit(jax.vmap(lambda z: models.RegimeSwitching().paths(z, measure="pricing")))(z)
    figures = np.stack(
        [np.asarray(paths.regimes)[:, -1], np.prod(np.asarray(paths.growth), axis=1)]
    )
    mean, error = figures.mean(axis=1), stats.sem(figures, axis=1)
    assert np.all(np.abs(mean - np.array([0.04 / 0.24, np.exp(0.12)])) < 4 * error)


def test_a_hedging_loss_refuses_its_biased_derivative(key, short):
    with pytest.raises(ValueError, match="pathwise deltas"):
        rmjax.simulate(key, short, 4, inputs="drivers", derivatives=True)
    with pytest.raises(ValueError, match="features, to which the payoff has no derivatives"):
        rmjax.simulate(key, short, 4, derivatives=True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: problems.gmwb(net_fee=0.003), "net fee .* gross fee"),
        (lambda: problems.gmmb(net_fee=0.003), "net fee .* gross fee"),
        (lambda: problems.gmwb(withdrawal=3.75), "withdrawal"),
        (lambda: problems.gmwb(premium=-1), "positive"),
        (lambda: models.RegimeSwitching(transitions=[[0.9, 0.2], [0.2, 0.8]]), "sum to 1"),
        (lambda: problems.guarantee_grid(lambda a, g, t: (a, 1 + 0 * g), periods=2), "scales"),
    ],
)
def test_bad_terms(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
