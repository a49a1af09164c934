"""A problem is what its functions compute when it is used."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import rmjax

curve = rates = listed = module = helper = None
array, holder = np.zeros(10), types.SimpleNamespace()


def set_rate(rate):
    global curve, rates, listed, module, helper
    curve, rates, listed = rmjax.models.FlatCurve(rate), {"flat": rate}, [rate]
    module, helper = types.ModuleType("market"), jax.jit(lambda t: jnp.exp(-rate * t))
    module.rate = holder.rate = array[:] = rate


class Bond:
    def pay(self, state, z):
        return 100 * curve(10.0)


def one_year(total, _):
    return total * jnp.exp(-rates["flat"]), None


@jax.jit
def jitted_discount():
    return jnp.exp(-10 * rates["flat"])


PAYOFFS = {
    "global": lambda s, z: 100 * curve(10.0),
    "dict": lambda s, z: 100 * jnp.exp(-10 * rates["flat"]),
    "list": lambda s, z: 100 * jnp.exp(-10 * listed[0]),
    "module": lambda s, z: 100 * jnp.exp(-10 * module.rate),
    "attribute": lambda s, z: 100 * jnp.exp(-10 * holder.rate),
    "rebound helper": lambda s, z: 100 * helper(10.0),
    "read by a jitted helper": lambda s, z: 100 * jitted_discount(),
    "read by a loop's body": lambda s, z: jax.lax.scan(one_year, 100.0, length=10)[0],
    "method": Bond().pay,
    "partial": Partial(lambda amount, s, z: amount * curve(10.0), np.float32(100)),
    "changed in place": lambda s, z: 100 * jnp.exp(-jnp.sum(array + 0 * z[0])),
}


def outer(z):
    return z[0]


def first_loss(key, problem):
    return rmjax.simulate(key, problem, 4).y[0]


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_a_problem_built_anew_sees_what_its_payoff_now_reads(key, payoff):
    under_jit = jax.jit(lambda key, problem: first_loss(key, problem))
    for rate in (0.01, 0.05):
        set_rate(rate)
        problem = rmjax.Problem(outer, PAYOFFS[payoff], 1, 1)
        for loss in (first_loss, under_jit):
            assert loss(key, problem) == pytest.approx(100 * np.exp(-10 * rate), rel=1e-5)


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_the_same_problem_sees_what_its_payoff_now_reads(key, payoff):
    set_rate(0.03)
    problem = rmjax.Problem(outer, PAYOFFS[payoff], 1, 1)
    for rate in (0.01, 0.05):
        set_rate(rate)
        assert first_loss(key, problem) == pytest.approx(100 * np.exp(-10 * rate), rel=1e-5)


def test_every_other_function_of_the_users_is_read_anew(key):
    def discounted(x):
        return jnp.sum(x) * 0 + 100 * curve(10.0)

    def make(scale):
        return rmjax.Problem(outer, lambda s, z: scale * discounted(s), 1, 1, exact=discounted)

    for rate in (0.01, 0.05):
        set_rate(rate)
        problem = make(1.0)
        found = [
            rmjax.batch_map(discounted, jnp.ones(3))[0],
            rmjax.conditional_values(key, problem, [[0.0]])[0],
            rmjax.measure(key, problem, discounted, inputs="state", outer=1_024).mean,
            rmjax.state_greeks(key, problem, 0.0, samples=64).mean.value,
            rmjax.parameter_greeks(key, make, {"scale": 1.0}, samples=64).gradient.value["scale"],
        ]
        np.testing.assert_allclose(found, 100 * np.exp(-10 * rate), rtol=1e-5)


def test_a_changed_rule_of_differentiation_is_seen(key):
    @jax.custom_jvp
    def payoff(s):
        return s

    payoff.defjvp(lambda s, ds: (s[0], rates["flat"] * ds[0]))
    for rate in (0.01, 0.05):
        set_rate(rate)
        problem = rmjax.Problem(outer, lambda s, z: payoff(s), 1, 1)
        assert rmjax.simulate(key, problem, 4, derivatives=True).dydx[0, 0] == pytest.approx(rate)


def test_new_keys_and_parameters_compile_nothing_and_trace_little(key, compiled):
    traces = []

    def inner(scale, state, z):
        traces.append(None)
        return jax.nn.relu(scale * state + z[0])

    later = rmjax.regress_later(rmjax.proxies.polynomial(degree=1), samples=10)
    estimators = rmjax.nested(outer=1_000, inner=2), later
    problems = [rmjax.Problem(outer, Partial(inner, jnp.float32(x)), 1, 1) for x in (1, 2)]
    for estimator in estimators:
        estimator(key, problems[0])
    with compiled() as names:
        for seed in (1, 2):
            for estimator in estimators:
                estimator(jax.random.key(seed), problems[1])
    assert names == []
    assert len(traces) == 2 * len(problems) + 6  # when built, for its slices, and once for a call
    assert jax.tree.structure(problems[0]) == jax.tree.structure(problems[1])


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_give_the_same_risk_within_noise(kind):
    key, line = jax.random.key(0, impl=kind), rmjax.proxies.polynomial(degree=1)
    problem = rmjax.Problem(outer, lambda s, z: s + z[0], 1, 1)
    for estimator in (
        rmjax.two_stage(line, outer=20_000, pilot=2, inner=400),
        rmjax.nested(outer=20_000, inner=2, drivers=rmjax.drivers.antithetic),
    ):
        # The shortfall of 20,000 normal scenarios has a standard error of 0.033.
        assert estimator(key, problem).expected_shortfall == pytest.approx(2.6652, abs=4 * 0.033)
    risk = rmjax.with_interval(rmjax.regress_later(line, samples=64), samples=256)(key, problem)
    assert risk.interval[0] < 2.665214 < risk.interval[1]
    z = rmjax.drivers.draw(key, 64, (3,), drivers=rmjax.drivers.antithetic)
    np.testing.assert_array_equal(z[::2], -z[1::2])
    np.testing.assert_array_equal(rmjax.drivers.draw(key, 9, (3,))[:5], z[:10:2])
