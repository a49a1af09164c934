import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import rmjax
from rmjax import drivers, problems


@pytest.mark.parametrize(
    ("name", "value", "capital"), [("call-5", 22.21325, 56.9036), ("call-40", 67.58953, 62.6399)]
)
def test_the_calls_value_and_capital(name, value, capital):
    problem = problems.get(name)
    assert jax.jit(problem.exact)(jnp.zeros((0, 3))) == pytest.approx(value, rel=2e-6)
    formula, capitals = jax.jit(jax.vmap(problem.exact)), []
    for seed in range(8):
        z = special.ndtri(stats.qmc.Sobol(3, bits=52, rng=seed).random(2**16))[:, None]
        losses = np.asarray(formula(z), float)
        var = np.quantile(losses, 0.99)
        capitals.append(var + np.maximum(losses - var, 0).mean() / 0.01 - losses.mean())
    assert abs(np.mean(capitals) - capital) < 5 * stats.sem(capitals) + 1e-3


def test_the_calls_formula_agrees_with_simulation_at_a_later_date(key):
    problem = problems.call(horizon=2, correlation=0.8, rate_volatility=0.05, mean_reversion=0.1)
    past = jnp.array([[1.0, -0.5, 0.3], [0.2, 1.5, -1.0]])
    mean, gradient = rmjax.state_greeks(key, problem, past, drivers=drivers.sobol)
    value, slopes = jax.jit(jax.value_and_grad(problem.exact))(past)
    assert abs(mean.value - value) < 4 * mean.standard_error
    assert np.all(np.abs(gradient.value - slopes) < 4.5 * gradient.standard_error)
    x = np.random.default_rng(0).normal(1, 1, (5, 3))
    assert jax.jit(problem.exact)(x) == pytest.approx(float(jax.jit(problem.loss)(x)), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "value"), [("insurance-5", 19.4451e6), ("insurance-40", 87.261e6)]
)
def test_the_insurance_value(name, value):
    problem = problems.get(name)
    z = np.random.default_rng(0).standard_normal((2**15, problem.dimension), "float32")
    losses = jax.jit(jax.vmap(problem.loss))
    pairs = (np.asarray(losses(z), float) + np.asarray(losses(-z), float)) / 2
    assert abs(pairs.mean() - value) < 4 * stats.sem(pairs)


def test_insurance_matches_a_plain_loop_over_units(float64):
    x, mix = np.random.default_rng(0).normal(size=(5, 5)) - 0.5, np.array([5, 5, 3, 2]) / 15
    rates = rmjax.models.HullWhite(rmjax.models.FlatCurve(np.log(1.02)), 0.5, 0.01)
    economy = rmjax.models.Economy(rates, [1, 1], [0.2, 0.05], [0.2, 0.2], per_step=True)
    _, rate, cash, indices = map(np.asarray, jax.jit(economy.simulate)(x[:, :4]))
    mortality = rmjax.models.lee_carter_1992()
    alive = np.asarray(jax.jit(lambda z: mortality.survivors(z, range(30, 71), 1_000))(x[:, 4]))
    bond, held, total = jax.jit(rates.bond), np.zeros(4), 0.0
    for t in range(1, 6):
        bought = [bond(t - 1, t + term, rate[t - 1]) for term in (9, 19)] + [*indices[t - 1]]
        sold = [bond(t, t + term, rate[t]) for term in (9, 19)] + [*indices[t]]
        held = (held + 100 * mix) / np.array(bought) * np.array(sold)
        leaving = alive[t - 1] - (alive[t] if t < 5 else 0)
        total += leaving * max(held.sum(), 100 * t) / cash[t]
    assert jax.jit(problems.insurance().loss)(x) == pytest.approx(float(total), rel=1e-10)


def test_parameter_greeks_match_the_formulas_gradient(key):
    point = {
        "spot": 100.0,
        "volatility": 0.2,
        "rate": 0.02,
        "rate_volatility": 0.01,
        "strike": 90.0,
    }
    gradient = rmjax.parameter_greeks(key, problems.call, point).gradient
    exact = jax.jit(jax.grad(lambda p: problems.call(**p).exact(jnp.zeros((0, 3)))))(point)
    for name in point:
        assert abs(gradient.value[name] - exact[name]) < 4.5 * gradient.standard_error[name]


def test_greeks_errors_respect_antithetic_pairs(key):
    linear = rmjax.Problem(lambda z: z[0], lambda s, z: s + z[0], (1,), (1,))
    mean, gradient = rmjax.state_greeks(key, linear, 0.0, samples=99, drivers=drivers.antithetic)
    np.testing.assert_allclose([*mean, *gradient], [0, 0, 1, 0], atol=1e-6)


def test_float32_stays_float32_when_float64_is_on(float64):
    problem = problems.get("insurance-5")
    assert jax.eval_shape(problem.loss, jnp.zeros(25, jnp.float32)).dtype == jnp.float32
    assert jax.eval_shape(problem.loss, jnp.zeros(25)).dtype == jnp.float64


def test_samples_carry_pathwise_derivatives_of_a_structured_state(key):
    problem = rmjax.Problem(
        lambda z: {"a": z, "regime": (z[0] > 0).astype(int)},
        lambda s, z: s["a"][0] * s["a"][1] + s["regime"] + 0 * z[0],
        (2,),
        (1,),
    )
    sample = rmjax.simulate(key, problem, 5, derivatives=True)
    np.testing.assert_allclose(sample.dydx, sample.x[:, [1, 0, 2]] * np.array([[1, 1, 0]]))


def test_transformations_cut_the_noise_and_count_their_cost(key):
    problem = rmjax.Problem(lambda z: z[0], lambda s, z: s + z[0], (1,), (1,))
    mirrored = rmjax.simulate(key, rmjax.antithetic(problem), 100)
    np.testing.assert_allclose(mirrored.y, mirrored.x[:, 0], atol=1e-6)
    four = rmjax.averaged(problem, 4)
    sample = rmjax.simulate(key, four, 4_000)
    assert stats.kstest(2 * (sample.y - sample.x[:, 0]), "norm").pvalue > 1e-3
    assert rmjax.nested(outer=100, inner=3)(key, rmjax.antithetic(four)).evaluations == 2_400


@pytest.mark.parametrize(
    ("inner", "cause"),
    [
        (lambda s, z: s + z, "one real loss"),
        (lambda s, z: jnp.log(s + z[0]), "payoff must be finite"),
        (lambda s, z: s + z[2], "index 2 of an axis of size 2"),
        (lambda s, z: jnp.where(s > 0, jnp.sqrt(s), 0), "derivatives must be finite"),
    ],
)
def test_bad_payoffs(key, inner, cause):
    with pytest.raises(ValueError, match=cause):
        rmjax.simulate(key, rmjax.Problem(lambda z: z[0], inner, 1, 2), 50, derivatives=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([], []), "empty"),
        (([1, 2], [1]), "one label per row"),
        (([1, 2], [1, np.nan]), "row 1"),
        (([[1, 2]], [1], [[1]]), "dydx must have shape"),
        (([1, 2], [1, 2], [1, np.inf]), "dydx must be finite"),
        (([1, 2], [1, 2], None, [1, -1]), "negative"),
    ],
)
def test_bad_samples(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        rmjax.Sample(*arguments)


def test_widened_samples_are_weighted_back(key):
    problem = rmjax.Problem.from_path(lambda x: jnp.sum(x**2), steps=4, factors=1)
    sample = rmjax.simulate(key, problem, 20_000, inputs="drivers", stretch=0.5)
    for values, expected in ((sample.y, 4 * 1.25**2), (sample.weights * sample.y, 4)):
        mean, error = rmjax.mean_and_error(values)
        assert abs(mean - expected) < 4 * error
