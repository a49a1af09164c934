"""A model is estimated as it now stands, at full precision, or is refused on every call."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import rmjax
from rmjax import Contract, Problem

KEY, LINE = jax.random.key(7), rmjax.proxies.polynomial(degree=1)
NESTED = rmjax.nested(outer=1_000, inner=2)
terms = {"strike": 100.0, "steps": 2}


def grow(price, z):
    return price * jnp.exp(0.2 * z[0] - 0.02)


def put(price, z):
    return jnp.maximum(terms["strike"] - grow(price, z), 0)


def test_a_global_that_changes_between_two_estimates(key, monkeypatch, compiled):
    problem = Problem(Partial(grow, 100.0), put, 1, 1)
    for strike, exact in ((100.0, 42.39), (130.0, 72.37)):
        monkeypatch.setitem(terms, "strike", strike)
        with compiled() as names:
            risk = rmjax.estimate(key, problem, budget=4_000)
        error = risk.standard_errors["expected_shortfall"]
        assert abs(risk.expected_shortfall - exact) < 4 * error + 0.01
    assert names == []


@pytest.mark.parametrize(
    "estimator",
    [
        NESTED,
        rmjax.regress_later(LINE, samples=64, outer=2**10),
        rmjax.reference(outer=2**10, repetitions=2),
    ],
)
def test_other_estimators_see_the_change_too(key, monkeypatch, estimator):
    def value(state):
        return state + terms["strike"]

    problem = Problem(lambda z: z[0], lambda s, z: value(s) + z[0], 1, 1, exact=value)
    before = estimator(key, problem).expected_shortfall
    monkeypatch.setitem(terms, "strike", 130.0)
    assert estimator(key, problem).expected_shortfall - before == pytest.approx(30, abs=0.01)


def test_a_built_in_problem_sees_a_change_in_the_users_curve(key, monkeypatch):
    problem = rmjax.problems.call(curve=lambda t: jnp.exp(-1e-4 * terms["strike"] * t))
    before = rmjax.simulate(key, problem, 64).y.mean()
    monkeypatch.setitem(terms, "strike", 500.0)
    assert rmjax.simulate(key, problem, 64).y.mean() > before + 1


def noise(key=KEY):
    return jax.random.normal(key)


FIXED_DRAWS = {
    "plain": lambda z: noise(jax.random.key(0)),
    "raw key": lambda z: jax.random.uniform(jax.random.PRNGKey(0)),
    "global key": lambda z: noise(jax.random.split(KEY)[1]),
    "gamma of a random shape": lambda z: jax.random.gamma(KEY, jnp.exp(z[0])),
    "count at a random rate": lambda z: jax.random.poisson(KEY, jnp.exp(z[0])),
    "carried through a loop": lambda z: lax.scan(
        lambda c, x: ((jax.random.split(c[0])[0], c[1] + x * noise(c[0])), None), (KEY, 0.0), z
    )[0][1],
    "in a branch": lambda z: lax.cond(z[0] > 3, noise, lambda: 0.0),
    "in a helper": jax.jit(lambda z: z[0] * noise()),
}


@pytest.mark.parametrize("draw", FIXED_DRAWS.values(), ids=FIXED_DRAWS)
def test_a_draw_from_a_fixed_key_is_refused(key, draw):
    problem = Problem(Partial(grow, 100.0), lambda s, z: put(s, z + draw(z)), 1, 1)
    for estimator in (rmjax.estimate, NESTED, jax.jit(NESTED)):
        with pytest.raises(ValueError, match="`inner` draws from a fixed key"):
            estimator(key, problem)


def test_a_fixed_key_is_found_wherever_it_is_kept(key):
    for problem in (
        Problem(lambda z: z[0], Partial(lambda key, s, z: z[0] + noise(key), KEY), 1, 1),
        Problem(lambda z: (z[0], KEY), lambda s, z: z[0] + noise(s[1]), 1, 1),
        Problem.from_keys(noise, lambda s, key: noise(key) + noise()),
    ):
        with pytest.raises(ValueError, match="`inner` draws from a fixed key"):
            jax.jit(NESTED)(key, problem)
    with pytest.raises(ValueError, match="`positions` draws from a fixed key"):
        rmjax.estimate_book(key, Problem(lambda z: z[0], put, 1, 1), lambda s, z: z + noise())
    contract = Contract(jnp.cumsum, lambda date, x: x + noise(jax.random.fold_in(KEY, date)), 4)
    with pytest.raises(ValueError, match="`amount` draws from a fixed key"):
        rmjax.exposure()(key, contract)


def test_draws_that_are_random_or_unused_are_accepted(key):
    for inner in (
        lambda s, z: z[0] + noise(jax.random.fold_in(KEY, (2**11 * z[0]).astype(int))),
        lambda s, z: jax.jit(lambda: (z[0], noise()))()[0],
    ):
        assert np.isfinite(rmjax.simulate(key, Problem(lambda z: z[0], inner, 1, 1), 4).y).all()


def looped(volatility, price, z):
    move = lax.fori_loop(0, terms["steps"], lambda i, total: total + z[i], 0.0)
    return jnp.maximum(100 - price * jnp.exp(volatility * move), 0)


def test_a_loop_that_reads_past_its_drivers_is_refused_on_every_call(key, monkeypatch):
    problem = Problem(Partial(grow, 100.0), Partial(looped, jnp.float32(0.1)), 1, 2)
    assert np.isfinite(rmjax.simulate(key, problem, 4).y).all()
    monkeypatch.setitem(terms, "steps", 4)
    for estimator in (rmjax.estimate, rmjax.estimate, NESTED):
        with pytest.raises(ValueError, match="`inner` reads past the end"):
            estimator(key, problem)
    with pytest.raises(Exception, match="`inner` reads past the end"):
        jax.jit(lambda problem: rmjax.simulate(key, problem, 4).y)(problem).block_until_ready()


def test_a_read_that_a_traced_parameter_discards_is_accepted(key):
    def inner(last, _, z):
        return lax.fori_loop(0, 4, lambda i, total: total + (i < last) * z[i], 0.0)

    @jax.jit
    def losses(last):
        return rmjax.simulate(key, Problem(lambda z: z[0], Partial(inner, last), 1, 2), 4).y

    assert np.isfinite(losses(2.0)).all()


@pytest.mark.parametrize(("setting", "expected"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_a_users_product_has_full_precision_unless_they_set_another(key, setting, expected):
    factor = np.ones((7, 3), np.float32)
    problem = Problem(lambda z: z[0], lambda s, z: jnp.sum(jnp.exp(factor @ z)), 1, 3)
    for run in (lambda key: rmjax.simulate(key, problem, 4).y, lambda _: problem.loss(jnp.ones(4))):
        with jax.default_matmul_precision(setting):
            text = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(key).mlir_module()
        products = re.findall(r"dot_general.*tensor<7x3xf32>.*", text)
        assert products
        assert all(("HIGHEST" in line) == (expected == "HIGHEST") for line in products)


def test_float64_that_is_turned_off_is_refused(key):
    make = functools.partial(Problem, lambda z: z[0], put, 1, 1, dtype="float64")
    with pytest.raises(ValueError, match="jax_enable_x64"):
        make()
    with jax.enable_x64(True):
        problem = make()
    with pytest.raises(ValueError, match="jax_enable_x64"):
        rmjax.estimate(key, problem)


LARGE = {
    "state": (lambda z: 1e12 + 1e4 * z[0], lambda s, z: s + z[0]),
    "loss": (lambda z: z[0], lambda s, z: 1e12 + 1e4 * (s + z[0])),
    "digital": (lambda z: z[0], lambda s, z: 1e9 + 10.0 * (s + z[0] > 1)),
    "small": (lambda z: jnp.exp(1e-9 * z[0]), lambda s, z: s - 1 + 0 * z[0]),
    "difference": (lambda z: 1e12 + 1e4 * z[0], lambda s, z: s - 1e12 + z[0]),
}


@pytest.mark.parametrize("functions", LARGE.values(), ids=LARGE)
def test_a_risk_that_float32_cannot_hold_is_refused(key, functions):
    with pytest.raises(ValueError, match=r"Subtract a constant.*jax_enable_x64"):
        NESTED(key, Problem(*functions, 1, 1))


def test_the_default_refuses_it_too_but_not_a_loss_that_is_certain(key):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        rmjax.estimate(key, Problem(*LARGE["loss"], 1, 1), budget=4_000)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        NESTED(key, Problem.from_numpy(lambda z: z[:, 0], lambda s, z: 1e12 + 1e4 * s, 1, 1))
    traced = jax.jit(NESTED)(key, Problem(*LARGE["loss"], 1, 1))
    assert np.isnan(traced.capital)
    assert "jax_enable_x64" in traced.concerns()[0]
    assert NESTED(key, Problem(lambda z: z[0], lambda s, z: 1e12 + 0 * z[0], 1, 1)).capital == 0
