"""What a contract's state and drivers know. Most contracts share one shape, to compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import rmjax
from paper_figs.contracts import references

SIZES = {"paths": 2**14, "training": 2**12}
MONTHS = np.arange(1, 13) / 12
exposure = rmjax.exposure(**SIZES)


def motion(z):
    return jnp.cumsum(z) / 12**0.5


def paid_late(payoff, motion=motion, shape=12):
    """A payoff of the monthly path, which the state shows only when it is paid."""

    def paths(z):
        return motion(z), jnp.where(MONTHS == 1, payoff(motion(z)), 0)

    return rmjax.Contract(paths, lambda _, state: state[1], shape, times=MONTHS)


def fixing(rate=10.0):
    return paid_late(lambda w: rate * w[5])


def assert_near(result, name, expected, rows=slice(None)):
    gaps = np.abs(getattr(result, name)[rows] - expected)
    assert np.all(gaps <= 4 * result.standard_errors[name][rows] + 1e-3), gaps


def test_a_fixing_that_the_state_omits(key):
    deviations = 10 * np.minimum(MONTHS[:-1], 0.5) ** 0.5
    profile = exposure(key, fixing())
    assert_near(profile, "expected_positive", deviations * stats.norm.pdf(0), slice(11))
    assert_near(profile, "quantile", deviations * stats.norm.ppf(0.95), slice(11))
    delta = jax.grad(lambda rate: exposure(key, fixing(rate)).expected_positive[10])(10.0)
    assert float(delta) == pytest.approx(0.2821, rel=0.01)


def test_a_digital_on_an_average_that_the_state_omits(key):
    """In month 9 the average's mean is normal, and so is what remains."""
    weights = np.arange(12, 0, -1) / 12**1.5
    known, rest = np.linalg.norm(weights[:9]), np.linalg.norm(weights[9:])
    exact = stats.norm.expect(lambda x: max(10 * stats.norm.cdf(known * x / rest) - 5, 0))
    profile = exposure(key, paid_late(lambda w: 10 * (w.mean() > 0) - 5.0))
    assert_near(profile, "expected_positive", exact, 8)


def test_a_barrier_that_the_state_omits(key):
    """In month 11 the value is the motion itself, on the paths that never reached a half."""
    w = np.random.default_rng(0).standard_normal((2**20, 11)).cumsum(axis=1) / 12**0.5
    owed = np.maximum(-w[:, 10] * (w.max(axis=1) < 0.5), 0)
    profile = exposure(key, paid_late(lambda w: -w[11] * (w[:11].max() < 0.5)))
    assert_near(profile, "expected_positive", owed.mean(), 10)
    assert_near(profile, "quantile", np.quantile(owed, 0.95), 10)


@pytest.mark.parametrize(
    "payoff",
    [lambda w: jnp.sin(8 * w), lambda w: 30.0 * (w > 2.1)],
    ids=["swings", "rare"],
)
def test_an_omission_that_earlier_states_hardly_show(key, payoff):
    """In month 11 the value is a function of the fixing, plus the motion."""
    grid = stats.norm.ppf((np.arange(2**16) + 0.5) / 2**16) * 0.5**0.5
    mean, spread = np.asarray(payoff(grid)) + grid, (5 / 12) ** 0.5
    exact = np.mean(mean * stats.norm.cdf(mean / spread) + spread * stats.norm.pdf(mean / spread))
    contract = paid_late(lambda w: payoff(w[5]) + w[11])
    assert_near(exposure(key, contract), "expected_positive", exact, 10)
    assert contract.problem(10).features(jnp.zeros(11)).shape == (3,)


@pytest.mark.parametrize("steps", [lambda z: z, jnp.round], ids=["continuous", "discrete"])
def test_a_rare_omission_from_a_state_of_many_numbers_is_found(key, steps, monkeypatch):
    """One path in 1,000 earns 40. With no memory to recover that, the contract is refused."""

    def paths(z):
        walks = jnp.cumsum(steps(z), axis=0) / 2
        return walks.at[3].add(40.0 * (z[1, 2] > 3.09))

    monkeypatch.setattr("rmjax.contracts._backward.memories", lambda *_: [])
    shape = (4, 3) if steps is jnp.round else (4, 12)
    contract = rmjax.Contract(paths, lambda date, state: (date == 3) * state.mean(), shape)
    with pytest.raises(ValueError, match="is incomplete"):
        rmjax.exposure(paths=512, training=2**13)(key, contract)


def test_a_netted_contract_shows_what_another_omits(key):
    coupon = rmjax.Contract(lambda z: 10 * motion(z)[5] * (MONTHS == 1), lambda _, x: x, 12)
    market = rmjax.Contract(motion, lambda _, x: 0 * x, 12)
    assert_near(exposure(key, [coupon, market]), "expected_positive", 2.821, 10)


def test_a_rare_event_in_the_state_does_not_spoil_the_fit(key):
    """A barrier is first hit on one or two of the training paths."""

    def paths(z):
        return motion(z), jax.lax.cummax(motion(z)) >= 2.3

    contract = rmjax.Contract(paths, lambda date, state: (date == 11) * (100 * state[1] - 3.0), 12)
    grid = np.linspace(-5, 2.3, 1_461)
    moves = stats.norm.pdf(grid[:, None], grid, 12**-0.5) * (grid[1] - grid[0])
    survival = np.linalg.matrix_power(moves, 9).sum(axis=1)
    owed = np.where(grid > -2, 97 - 100 * survival, 0).clip(0)
    exact = owed @ stats.norm.pdf(grid, scale=0.5) * (grid[1] - grid[0])
    assert_near(rmjax.exposure(paths=2**16)(key, contract), "expected_positive", exact, 2)


def test_an_event_that_the_training_paths_missed_is_refused(key):
    """One path in 7,000 earns a large sum, on a path that is otherwise worth less than 0."""
    contract = paid_late(lambda w: w[11] - 1 + 3_000.0 * (w[5] < -2.57))
    with pytest.raises(ValueError, match="Raise `training`"):
        rmjax.exposure(paths=2**16, training=2**8)(key, contract)


def test_capital_ends_with_the_fixing(key):
    capital = rmjax.future_capital(**SIZES)(key, fixing())
    exact = 10 / 12**0.5 * stats.norm.ppf(0.995) * (MONTHS <= 0.5)
    assert_near(capital, "expected", exact)
    with pytest.raises(ValueError, match="Put it in the state"):
        capital.tail(7, (0.0, 0.0))


def test_exercise_uses_a_fixing_that_the_state_omits(key):
    """The holder takes 0 in month 11, or else the fixing a month later."""
    price = rmjax.early_exercise(**SIZES, inner=0)(key, fixing())
    assert_near(price, "lower", 2.821, ())
    assert_near(price, "upper", 2.821, ())


def test_a_problems_features_hold_what_the_state_omits():
    z = np.random.default_rng(0).standard_normal(11).astype("float32")
    features = fixing().problem(10).features(z)
    np.testing.assert_allclose(features, [z.sum() / 12**0.5, 0, 10 * motion(z)[5]], rtol=1e-4)
    assert paid_late(lambda w: w[11] ** 2).problem(10).features(z).shape == (2,)


def test_an_incomplete_state_is_nan_under_jit(key, quick_jit):
    def value(share):
        contract = paid_late(lambda w: share * w[5] + (1 - share) * w[11])
        return rmjax.early_exercise(**SIZES, inner=0)(key, contract).lower

    traced = quick_jit(value)
    assert np.isnan(traced(1.0))
    assert float(traced(0.0)) == pytest.approx((11 / 12) ** 0.5 * stats.norm.pdf(0), rel=0.02)


def until_default(month):
    """One driver gives the time of default. The motion of that month is paid if none came."""

    def paths(z):
        alive = ndtr(z[0]) > 0.5 * MONTHS
        return motion(z[1:]), jnp.where(MONTHS == 1, motion(z[1:])[month], 1) * alive

    return rmjax.Contract(paths, lambda date, state: (date == 11) * (1 + state[1]), 13)


def test_drivers_that_see_ahead_are_not_used(key):
    with pytest.raises(ValueError, match=r"state at date \d+ is incomplete"):
        exposure(key, until_default(5))
    with pytest.raises(ValueError, match="only later"):
        until_default(11).problem(3)
    # The value is 1 after default, and otherwise 1 plus the motion times the chance of survival.
    alive = 1 - 0.5 * MONTHS[:-1]
    spread = 0.5 / alive * MONTHS[:-1] ** 0.5
    call = stats.norm.cdf(1 / spread) + spread * stats.norm.pdf(1 / spread)
    profile = exposure(key, until_default(11))
    assert_near(profile, "expected_positive", 1 - alive + alive * call, slice(11))


def yearly_put(volatility, years):
    def paths(z):
        return 100 * jnp.exp(jnp.cumsum(0.06 - volatility**2 / 2 + volatility * z))

    def amount(date, price):
        return jnp.exp(-0.06 * (date + 1)) * jnp.maximum(110 - price, 0)

    return rmjax.Contract(paths, amount, years)


@pytest.mark.parametrize(("volatility", "years"), [(0.0, 10), (1.0, 10), (0.35, 50)])
def test_the_drivers_are_placed_at_any_scale(key, volatility, years):
    price = rmjax.early_exercise(**SIZES, inner=0)(key, yearly_put(volatility, years))
    exact, times = 110 * np.exp(-0.06) - 100, np.arange(1.0, years + 1)
    if volatility:
        exact = references.bermudan(
            lambda s: np.maximum(110 - s, 0), 100, volatility, 0.06, 0, times
        )
    assert 0.995 * exact - 4 * price.standard_errors["lower"] < price.lower
    assert price.lower < exact + 4 * price.standard_errors["lower"] + 1e-3


@pytest.mark.slow
def test_the_problem_of_a_contract_that_can_be_exercised(key):
    problem = yearly_put(1.0, 10).problem(0, exercisable=True)
    later = np.arange(1.0, 10)

    def waiting(spot):
        return references.bermudan(lambda s: np.maximum(110 - s, 0), spot, 1.0, 0.06, 0, later)

    @jax.jit
    def losses(known):
        z = jax.random.normal(key, (2**14, 9))
        return jax.vmap(problem.inner, (None, 0))(known, z), problem.features(known)

    found, (spot, running) = losses(jnp.array([0.5]))
    mean, error = rmjax.mean_and_error(found)
    assert running == 1
    assert abs(mean - np.exp(-0.06) * waiting(float(spot))) < 4 * error + 0.1
    found, (_, running) = losses(jnp.array([-3.0]))  # the holder has exercised by then
    assert running == 0
    assert not found.any()
    risk = rmjax.estimate(key, problem, level=0.9)
    spot = 100 * np.exp(-0.44 + stats.norm.ppf([0.1, 0.5]))
    assert waiting(spot[1]) < risk.value_at_risk * np.exp(0.06) < waiting(spot[0])
    with pytest.raises(TypeError, match="exercise boundary"):
        jax.grad(lambda x: yearly_put(x, 10).problem(0, exercisable=True).inner(0, 0))(1.0)


def test_a_problem_with_traced_parameters():
    def loss(volatility, known, later):
        problem = yearly_put(volatility, 10).problem(3)
        return problem.inner(known, later)

    known, later = np.random.default_rng(0).standard_normal((2, 10)).astype("float32")
    expected = loss(0.3, known[:4], later[4:])
    assert float(jax.jit(loss)(0.3, known, later)) == pytest.approx(float(expected), rel=1e-5)


def test_risk_that_float32_loses_is_refused(key):
    with pytest.raises(ValueError, match="lost in rounding"):
        exposure(key, paid_late(lambda w: 1e12 + 1e4 * w[11]))
    shifted = rmjax.Contract(lambda z: 1e9 + motion(z), lambda _, x: x - 1e9, 12)
    with pytest.raises(ValueError, match="lost in rounding"):
        exposure(key, shifted)


def test_float64_must_be_turned_on():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        rmjax.Contract(jnp.cumsum, lambda _, x: x, 4, dtype="float64")
