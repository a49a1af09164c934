"""Derivatives of problems whose payoffs jump."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import rmjax
from paper_figs.jumps import products
from paper_figs.jumps.products import LOSSES, PRODUCTS, grown

normal = stats.norm
QUANTILE = normal.ppf(0.99)


def assert_near(value, error, truth):
    """Within four standard errors, and the 0.3% that the step may cost."""
    assert np.all(np.abs(value - truth) <= 4 * error + 0.003 * np.abs(truth))


def gradient_of(key, payoff, drivers=1, **point):
    def make(**point):
        return rmjax.Problem(lambda z: z[0], lambda s, z: 0 * s + payoff(z, **point), 1, drivers)

    return rmjax.parameter_greeks(key, make, point).gradient


def test_the_greeks_of_a_knock_out_call(key):
    call = PRODUCTS["Knock-out call"]
    values, errors = rmjax.parameter_greeks(key, products.knock_out, call.point).gradient
    for name, most in {"spot": 2e-4, "volatility": 0.1}.items():
        assert_near(values[name], errors[name] + 1e-5, call.derivative(name))
        assert errors[name] < most
    delta, error = rmjax.state_greeks(key, products.knock_out(**call.point), 115.0).gradient
    up, down = (products.knock_out_value(x, 0.2 * 0.5**0.5) for x in (115.01, 114.99))
    assert_near(delta, error + 1e-5, (up - down) / 0.02)
    assert error < 2e-4


@jax.custom_jvp
def hidden_step(x):
    return 1.0 * (x > 0)


hidden_step.defjvp(lambda primals, tangents: (hidden_step(*primals), 0 * tangents[0]))


@jax.custom_jvp
def called_back(x):
    return jax.pure_callback(lambda x: (x > 0).astype(x.dtype), x, x, vmap_method="expand_dims")


called_back.defjvp(lambda primals, tangents: (called_back(*primals), 0 * tangents[0]))

# Each rises by 1 where x passes 0.
SPELLINGS = {
    "sign": lambda x: (jnp.sign(x) + 1) / 2,
    "floor": lambda x: jnp.floor(x / 20) + 1,
    "cast": lambda x: (x / 20 + 1).astype(int),
    "argmax": lambda x: jnp.array([0.0, 1.0])[jnp.argmax(jnp.array([0, x]))],
    "cond": lambda x: jax.lax.cond(x > 0, lambda: 1.0, lambda: 0.0),
    "scan": lambda x: jax.lax.scan(lambda c, _: ((c[1], x), c[0] > 0), (0.0, 0.0), length=3)[1][2],
    "loop": lambda x: jax.lax.while_loop(lambda n: n < x / 20, lambda n: n + 1, 0.0),
    "rule": jax.jit(hidden_step),
    "abs": lambda x: (x / abs(x) + 1) / 2,
    "root": lambda x: (1 - x * jax.lax.rsqrt(4 * x**2) * -2) / 2,
    "guarded": lambda x: x / (2 * jnp.sqrt(x * x + 1e-30)),
    "plus a guard": lambda x: x / (2 * abs(x) + 1e-8),
    "floored": lambda x: jnp.maximum(x, 0) / jnp.maximum(x, 1e-8),
    "switched off": lambda x: (x > jnp.where(jnp.arange(2) < 1, jnp.inf, 0)).any(),
    "beyond the knots": lambda x: jnp.interp(x, jnp.array([0.0, 20]), jnp.ones(2), left=0.0),
    "a knot twice": lambda x: jnp.interp(x, jnp.array([-9.0, 0, 0, 9]), jnp.array([0.0, 0, 1, 1])),
    "ramp": lambda x: jax.nn.relu(x) / x,
    "copysign": lambda x: jnp.copysign(0.5, x),
    "callback": called_back,
    "stopped": lambda x: jax.lax.stop_gradient(x) > 0,
}


def assert_steps_are_seen(key, steps, *, reach, precision, width=1):
    """Each step gets a strike of its own within the reach, whose derivative is a density."""

    def payoff(z, **strikes):
        return sum(steps[name]((z[0] - strike) / width) for name, strike in strikes.items())

    strikes = dict(zip(steps, np.linspace(-reach, reach, len(steps)), strict=True))
    values, errors = gradient_of(key, payoff, **strikes)
    for name, strike in strikes.items():
        assert_near(values[name], errors[name], -normal.pdf(strike))
        assert errors[name] < precision * normal.pdf(strike)


def test_every_spelling_of_a_jump_is_seen(key):
    assert_steps_are_seen(key, SPELLINGS, reach=2, precision=0.01)


def test_a_parameter_that_reaches_a_while_loop(key):
    """Newton's method finds the root of a lognormal number, in as many steps as it needs."""

    def payoff(z, scale):
        def is_rough(x):
            return abs(x**2 / square - 1) > 1e-5

        square = scale * jnp.exp(z[0])
        return jax.lax.while_loop(is_rough, lambda x: (x + square / x) / 2, 1 + square)

    values, errors = gradient_of(key, payoff, scale=4.0)
    assert_near(values["scale"], errors["scale"], np.exp(1 / 8) / 4)
    assert errors["scale"] < 0.003


def test_the_step_is_free_of_the_parameters_scale(key):
    """Its five drivers also check that the turned points stay normal."""

    def payoff(z, chances, rate, strike, correlation):
        mixed = correlation * z[2] + jnp.sqrt(1 - correlation**2) * z[3]
        digitals = 1.0 * (0.01 * z[1] > rate) + (1e6 + 1e3 * z[1] > strike)
        return jnp.sum(ndtr(z[0]) < chances) + digitals + (z[2] > 0) * (mixed > 0)

    point = {"chances": jnp.array([0, 1e-6, 1]), "rate": 0.0, "strike": 1e6, "correlation": 0.99}
    values, errors = gradient_of(key, payoff, 4, **point)
    truths = 1, -normal.pdf(0) / 0.01, -normal.pdf(0) / 1e3, 1 / (2 * np.pi * (1 - 0.99**2) ** 0.5)
    for name, truth in zip(point, truths, strict=True):
        assert_near(values[name], errors[name], truth)
        assert np.all(errors[name] < 0.02 * abs(truth))


def test_only_so_many_numbers_may_move_jumps_and_a_kink_is_none(key):
    strikes = jnp.linspace(-1, 1, 300)
    with pytest.raises(ValueError, match=r"300 of the numbers .* The most is 256"):
        gradient_of(key, lambda z, k: jnp.sum(z[0] > k), k=strikes)

    def calls(z, k):
        x = z[0] - k
        knots = jnp.linspace(8, 9, 3)
        flat = jax.lax.map(lambda x: jnp.interp(x, knots, knots), x) + (x / (1 + abs(x))).clip(1)
        return jnp.sum(jnp.where(z[0] > k, z[0] - k, 0) + ndtr(x) + flat)

    values, errors = gradient_of(key, calls, k=strikes)
    assert_near(values["k"], errors["k"], -normal.sf(strikes) - normal.pdf(strikes, scale=2**0.5))


def put_with_jumps(probability, strike, constant):
    def inner(price, z):
        end = grown(price, z[0], 0.2, 1)
        jumps = 100 * (ndtr(z[0]) < probability) + 5 * (end < strike)
        return constant + jnp.maximum(100 - end, 0) + jumps

    return rmjax.Problem(lambda z: grown(100, z[0], 0.2, 1), inner, 1, 1)


def digital_slope(z):
    return 5 * normal.pdf(np.log(0.6) / 0.2 + 0.2 - z) / (0.2 * 60)


@pytest.mark.filterwarnings("ignore::rmjax.FitWarning")
def test_the_shortfall_sees_a_rare_default_and_a_digital_beside_a_million(key, compiled):
    def shortfall(*point):
        return rmjax.estimate(key, put_with_jumps(*point), budget=4_000).expected_shortfall

    expected = 100, normal.expect(digital_slope, ub=-QUANTILE) / 0.01, 1
    gradient = jax.grad(shortfall, (0, 1, 2))
    assert gradient(0.001, 60.0, 0.0) == pytest.approx(expected, rel=0.02)
    with compiled() as names:
        assert gradient(0.0011, 60.0, 1e6) == pytest.approx(expected, rel=0.02)
    assert names == []


@pytest.mark.slow
def test_measures_and_a_default_before_the_horizon_under_jit(key):
    """The loss is normal, plus 2 after a default, which moves scenarios into the tail."""
    measures = {
        "excess": lambda x, p: p @ jnp.maximum(x - 2, 0),
        "beyond": functools.partial(rmjax.measures.loss_probability, threshold=2.0),
    }

    def estimator(key, problem):
        risk = rmjax.measure(key, problem, lambda x: x[0], inputs="state", outer=1_024)
        return rmjax.verify(key, problem, risk, samples=2_048, measures=measures)

    def figures(point):
        def outer(z):
            return z[0] + point[1] + 2 * (ndtr(z[1]) < point[0])

        problem = rmjax.Problem(outer, lambda s, z: s + z[0], 2, 1)
        risk = rmjax.with_gradient(estimator, measures=measures)(key, problem)
        return jnp.array([risk.expected_shortfall, *map(risk.measures.get, measures)])

    def exact(point):
        mixture = point[1] + np.array([0, 2]), np.array([1 - point[0], point[0]])
        beyond = mixture[1] @ normal.sf(2 - mixture[0])
        shortfall = products.mixture_shortfall(*mixture)
        return np.array([shortfall, products.mixture_excess(*mixture, 2), beyond])

    point = np.array([0.005, 0])
    expected = np.array([exact(point + h) - exact(point - h) for h in 1e-5 * np.eye(2)]).T / 2e-5
    found = jax.jit(jax.jacfwd(lambda *point: figures(point), (0, 1)))(0.005, 0.0)
    np.testing.assert_allclose(np.transpose(found), expected, rtol=0.03)


def test_a_measures_own_threshold_is_refused(key):
    def probability(threshold):
        measures = {"beyond": lambda x, p: p @ (x > threshold)}
        problem = rmjax.Problem(lambda z: z[0], lambda s, z: s + z[0], 1, 1)
        return rmjax.estimate(key, problem, budget=600, measures=measures).measures["beyond"]

    with pytest.raises(TypeError, match="Subtract the threshold"):
        jax.eval_shape(jax.grad(probability), 2.0)


@pytest.mark.parametrize("noise", [0, 4])
def test_eulers_shares_at_an_atom(key, noise):
    """Two sets of defaults lose the VaR of 40, and the proxy puts them a little apart."""

    def positions(who, z):
        return who * LOSSES * (1 + 0.3 * z if noise else 1)

    problem = rmjax.Problem(products.defaulted, lambda *x: positions(*x).sum(), 5, noise)
    values = LOSSES + np.array([0.1, -0.1, 0.2, -0.1])
    risk = rmjax.measure(key, problem, lambda who: who @ values, inputs="state", outer=1_024)
    _, var, shortfall = rmjax.contributions(key, problem, positions, risk)
    assert_near(*var, np.array([10, 0, 19.98, 10.02]))
    truth = np.array([6.415, 9.932, 20.852, 12.009])
    assert_near(shortfall.value, shortfall.standard_error + 0.02, truth)  # the pool's error too
    assert var.standard_error.max() < 0.2
