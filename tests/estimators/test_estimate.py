import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import proxies
from rmjax.proxies.transforms._objectives import downweight_outliers

QUANTILE = stats.norm.ppf(0.99)
TAIL = stats.norm.pdf(QUANTILE) / 0.01
CALLS = []


def counted_call(s, z):
    total = s + z[0]
    jax.debug.callback(lambda _: CALLS.append(None), total)
    return jnp.maximum(total, 0)


def on_one_factor(inner):
    return rmjax.Problem(lambda z: z[0], inner, (1,), (1,))


def shortfall(value):
    return stats.norm.expect(value, lb=QUANTILE) / 0.01


def test_a_kinked_payoff_within_its_budget(key):
    CALLS.clear()
    risk = rmjax.estimate(key, on_one_factor(counted_call), budget=1_003)
    jax.effects_barrier()
    truth = shortfall(lambda s: s * stats.norm.cdf(s) + stats.norm.pdf(s))
    assert risk.expected_shortfall == pytest.approx(truth, rel=1e-3)
    assert risk.mean == pytest.approx(np.pi**-0.5, rel=5e-3)
    assert risk.interval[0] < truth < risk.interval[1] < 1.01 * truth
    assert len(CALLS) == risk.evaluations <= 1_003
    assert risk.diagnostics["gradient_evaluations"] == risk.plan.training


def opaque(s, z):
    shape = jax.ShapeDtypeStruct((), z.dtype)
    return jax.pure_callback(lambda x: np.maximum(x, 0), shape, s + z[0], vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("inner", "value", "reason"),
    [
        (lambda s, z: s + z[0] > 3, lambda s: stats.norm.cdf(s - 3), "jump"),
        (opaque, lambda s: s * stats.norm.cdf(s) + stats.norm.pdf(s), "cannot differentiate"),
    ],
    ids=["digital", "callback"],
)
def test_it_falls_back_to_values_and_says_so(key, inner, value, reason):
    problem, truth = on_one_factor(inner), shortfall(value)
    with pytest.warns(rmjax.FitWarning, match=reason):
        risks = [rmjax.estimate(x, problem, budget=8_000) for x in jax.random.split(key, 6)]
    risk = risks[0]
    assert not risk.diagnostics["used_derivatives"]
    covered = sum(bool(x.interval[0] < truth < x.interval[1]) for x in risks)
    assert stats.binomtest(covered, len(risks), 0.95, alternative="less").pvalue > 0.01
    assert np.sqrt(np.mean([(x.expected_shortfall / truth - 1) ** 2 for x in risks])) < 0.03


def test_sensitivities_see_a_jump_that_the_risk_has_not_seen(key):
    def digital(strike):
        return on_one_factor(lambda s, z: s + z[0] > strike)

    risk = rmjax.measure(key, digital(3.0), lambda x: x[0], inputs="state", outer=1_024)
    slope, error = rmjax.sensitivities(key, digital, {"strike": 3.0}, risk).expected_shortfall
    expected = -stats.norm.expect(lambda s: stats.norm.pdf(3 - s), lb=QUANTILE) / 0.01
    assert abs(slope["strike"] - expected) < 4 * error["strike"] + 0.002 * abs(expected)


@pytest.mark.parametrize(
    ("payoff", "jumps"),
    [
        (lambda x: jnp.exp(x.sum() / 3), False),
        (lambda x: jnp.abs(x[0] - x[1]), False),
        (lambda x: 1e6 + x[0], False),
        (lambda x: 0 * x[0], False),
        (lambda x: 1.0 * (x.sum() > 1), True),
        (lambda x: 1.0 * (jnp.abs(x[0]) < 1), True),
        (lambda x: 1e6 + 100 * (x[0] > 0), True),
        (lambda x: 100 * x[1] + (x[0] > 0), True),
    ],
)
def test_the_derivative_test(payoff, jumps):
    x = np.random.default_rng(0).normal(size=(2_000, 10)).astype(np.float32)
    sample = rmjax.Sample(x, *jax.vmap(jax.value_and_grad(payoff))(x))
    p_value = rmjax.derivative_test(sample)
    assert p_value < 1e-5 if jumps else p_value > 1e-3


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.slow
def test_the_interval_covers_with_a_proxy_that_misses_a_tail(key, noise):
    inner = jax.tree_util.Partial(lambda noise, s, z: jnp.abs(s) + noise * z[0], jnp.float32(noise))
    problem, truth = on_one_factor(inner), stats.norm.pdf(stats.norm.ppf(0.995)) / 0.005
    one_sided = rmjax.measure(
        key, problem, lambda x: jnp.maximum(x[0], 0), inputs="state", outer=1_024
    )
    intervals = np.array(
        [
            rmjax.verify(key, problem, one_sided, samples=2_000).interval
            for key in jax.random.split(key, 50)
        ]
    )
    covered = int(np.sum((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])))
    assert stats.binomtest(covered, 50, 0.95, alternative="less").pvalue > 0.01


def test_fresh_samples_correct_a_biased_proxy(key):
    problem = on_one_factor(lambda s, z: s + 0.1 * z[0])
    biased = rmjax.measure(key, problem, lambda x: 0.9 * x[0] + 1, inputs="state", outer=1_024)
    risk = rmjax.verify(key, problem, biased, samples=20_000)
    assert risk.expected_shortfall == pytest.approx(TAIL, abs=0.03)
    assert risk.value_at_risk == pytest.approx(QUANTILE, abs=0.03)
    assert risk.interval[0] < TAIL < risk.interval[1]
    again = rmjax.verify(jax.random.key(1), problem, risk, samples=20_000)
    assert (risk.mean, again.mean) == pytest.approx((0, 0), abs=0.25)  # not corrected twice
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        risk.conditional_value(jnp.zeros((3, 1)))
    with pytest.raises(TypeError, match="fits a proxy"):
        rmjax.with_interval(rmjax.nested(outer=100, inner=1), samples=100)(key, problem)


def test_sensitivities_agree_with_bumps_of_the_reference(key):
    point = {"spot": 100.0, "volatility": 0.2, "drift": 0.05}
    put = rmjax.problems.put(**point)
    risk = rmjax.regress_later(proxies.polynomial(degree=4), samples=2_000, outer=1_024)(key, put)
    found = rmjax.sensitivities(key, rmjax.problems.put, point, risk)
    reference = rmjax.reference(outer=2**14, repetitions=8)
    for name, step in {"spot": 0.2, "volatility": 0.005, "drift": 0.2}.items():
        up, down = (
            reference(key, rmjax.problems.put(**point | {name: point[name] + h}))
            for h in (step, -step)
        )
        for measure, (values, errors) in found._asdict().items():
            bump = (getattr(up, measure) - getattr(down, measure)) / (2 * step)
            assert abs(values[name] - bump) < 4.5 * errors[name] + 2e-3 * abs(
                bump
            )  # the bump's own error


def test_contributions_are_eulers_for_normal_positions(key):
    def positions(s, z):
        return {"a": 3 * s[0] + z[0], "b": 1 + 4 * s[1]}

    problem = rmjax.Problem(lambda z: z, lambda s, z: sum(positions(s, z).values()), (2,), (1,))
    risk = rmjax.regress_later(proxies.polynomial(degree=1), samples=10, outer=1_024)(key, problem)
    found = rmjax.contributions(key, problem, positions, risk)
    for (values, errors), size in zip(found, (0, QUANTILE, TAIL), strict=True):
        for name, expected in {"a": 9 / 5 * size, "b": 1 + 16 / 5 * size}.items():
            assert abs(values[name] - expected) < 4.5 * errors[name] + 1e-3
    with pytest.raises(ValueError, match="do not sum"):
        rmjax.contributions(key, problem, lambda s, z: s, risk)


def test_stretched_samples_are_weighted_back(key):
    problem = rmjax.Problem.from_path(lambda x: x[0, 0] ** 2, steps=3, factors=1)
    sample = rmjax.simulate(key, problem, 20_000, inputs="drivers", stretch_along=[[5.0, 0.0, 0.0]])
    for values, expected in ((sample.y, 4), (sample.weights * sample.y, 1)):
        mean, error = rmjax.mean_and_error(values)
        assert abs(mean - expected) < 4 * error


def test_bad_input(key):
    problem = on_one_factor(lambda s, z: jnp.log(s + z[0]))
    with pytest.raises(ValueError, match="at least 200"):
        rmjax.estimate(key, problem, budget=50)
    with pytest.raises(ValueError, match="payoff must be finite"):
        rmjax.estimate(key, problem, budget=200)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(functools.partial(rmjax.estimate, tolerance=0.01))(key, problem)
    with pytest.raises(TypeError, match=r"the plan of its result.*under jit"):
        jax.jit(functools.partial(rmjax.estimate, seconds=1))(key, problem)
    with pytest.raises(ValueError, match="only one of"):
        rmjax.estimate(key, problem, seconds=1, budget=500)
    with pytest.raises(ValueError, match="positive"):
        rmjax.estimate(key, problem, seconds=0)
    with pytest.raises(TypeError, match="plan of an earlier result"):
        rmjax.estimate(key, problem, plan=(100, 100))


def test_outliers_are_weighted_down():
    x = np.random.default_rng(0).normal(size=(200, 2))
    dydx = np.tile([1.0, 0.0], (200, 1))
    calm = rmjax.Sample(x, x[:, 0], dydx)
    assert downweight_outliers(calm, slopes=True).weights is None
    dydx[7] = 0, 1e4
    wild = rmjax.Sample(x, x[:, 0], dydx)
    assert np.flatnonzero(downweight_outliers(wild, slopes=True).weights < 1).tolist() == [7]
