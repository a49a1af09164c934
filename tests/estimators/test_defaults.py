"""With default settings, a figure is right or says that it is unknown."""

import concurrent.futures
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from paper_figs.books import models

SHORTFALL = 42.393  # of the put, by quadrature of Black and Scholes's formula


def grow(price, z):
    return price * jnp.exp(0.2 * z - 0.02)


def put(price, z):
    return jnp.maximum(100 - grow(price, z), 0)


PUT = rmjax.Problem(lambda z: grow(100, z[0]), lambda s, z: put(s, z[0]), 1, 1)


def with_keys(chance, size):
    def inner(price, key):
        z, event = jax.random.normal(key, (2,))
        return size * put(price, z) + 1e5 * (jax.scipy.special.ndtr(event) < chance)

    return rmjax.Problem.from_keys(lambda key: grow(100, jax.random.normal(key)), inner)


@pytest.mark.filterwarnings("ignore:The interval of")
@pytest.mark.slow
def test_a_rare_large_loss_is_counted():
    for seed in range(3):
        risk = rmjax.estimate(jax.random.key(seed), with_keys(5e-5, 1.0))
        error = risk.standard_errors["expected_shortfall"]
        assert abs(risk.expected_shortfall - (SHORTFALL + 5)) < 4 * error < 5


def test_no_certainty_is_claimed_if_no_loss_was_drawn(key):
    with pytest.warns(rmjax.FitWarning, match="Every loss that was drawn is the same"):
        risk = rmjax.estimate(key, with_keys(1e-12, 0.0))
    assert np.isinf([*risk.standard_errors.values(), *risk.interval]).all()
    assert "0 ± inf" in repr(risk)


def test_a_high_level_has_enough_scenarios_and_a_count_may_be_a_float(key):
    risk = rmjax.estimate(key, PUT, level=0.9999, budget=3e6)
    assert risk.concerns() == []
    assert risk.plan == rmjax.engine.plan_for(PUT, 3_000_000, [0.9999])
    assert rmjax.nested(outer=4e3, inner=1e1)(key, PUT).evaluations == 40_000
    with pytest.raises(TypeError, match="budget must be an integer"):
        rmjax.estimate(key, PUT, budget=1000.5)


def test_threads_leave_the_warning_filters_alone():
    def shortfall(seed):
        return rmjax.estimate(jax.random.key(seed), PUT, budget=3_000_000).expected_shortfall

    shortfall(0)  # a library's first import may add a filter of its own
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert list(pool.map(shortfall, range(4))) == pytest.approx([SHORTFALL] * 4, abs=0.02)
    assert warnings.filters == before


def test_a_measure_that_ignores_its_weights_is_refused(key):
    with pytest.raises(ValueError, match="'spread' must use its weights"):
        rmjax.estimate(key, PUT, measures={"spread": lambda losses, weights: jnp.std(losses)})


def calls(strikes):
    """A book of calls on one stock, and their true values in a fine grid of scenarios."""
    options = models.Options(np.zeros(len(strikes), int), strikes, 0.2, 1.0, 1.0, 0.0)
    problem = rmjax.Problem(lambda z: 100 * jnp.exp(0.1 * z - 0.005), lambda s, z: z[0], 1, 1)
    z = jax.scipy.special.ndtri((jnp.arange(10_000) + 0.5) / 10_000)
    values = jax.jit(jax.vmap(lambda z: options.values(problem.outer(z[None]))))(z)
    return problem, options.payoffs, np.asarray(values, float)


@pytest.mark.filterwarnings("ignore::rmjax.FitWarning")
@pytest.mark.slow
def test_the_capital_of_a_very_close_hedge_is_not_understated():
    problem, positions, values = calls(np.linspace(80, 130, 16))
    upper, runs, scores = np.full(16, 10.0), 8, []
    for seed in range(runs):
        book = rmjax.estimate_book(jax.random.key(seed), problem, positions, budget=1_000_000)
        best = book.best_weights(np.where(np.arange(16) == 2, 10, -upper), upper, capital=True)
        losses, risk = values @ np.asarray(best, float), book.risk(best)
        true = np.sort(losses)[-100:].mean() - losses.mean()
        scores.append((risk.capital - true) / risk.standard_errors["capital"])
    assert np.mean(scores) > -3 / runs**0.5


@pytest.mark.filterwarnings("ignore::rmjax.FitWarning")
@pytest.mark.slow
def test_the_best_of_many_similar_calls(key):
    problem, positions, values = calls(np.linspace(60, 150, 500))
    book = rmjax.estimate_book(key, problem, positions, budget=100_000)
    is_fixed, start = np.arange(500) == 222, time.process_time()
    best = book.best_weights(np.where(is_fixed, 100, -1), np.where(is_fixed, 100, 1), capital=True)
    assert time.process_time() - start < 60
    assert np.std(values @ np.asarray(best, float)) < 0.01 * np.std(100 * values[:, 222])


@pytest.mark.filterwarnings("ignore::rmjax.FitWarning")
def test_the_errors_of_verify_allow_for_a_proxy_that_has_the_wrong_tail(key):
    wrong = rmjax.measure(key, PUT, lambda x: x[0], inputs="state", outer=4_096)
    risks = [rmjax.verify(jax.random.key(seed), PUT, wrong, samples=2_000) for seed in range(20)]
    for name, truth in {"expected_shortfall": SHORTFALL, "value_at_risk": 38.5}.items():
        covered = [abs(getattr(x, name) - truth) < 2 * x.standard_errors[name] for x in risks]
        assert np.sum(covered) >= 17  # 95% would give fewer once in sixty


def test_a_short_sum_in_a_model_is_compiled_rightly():
    """The library kernels of jaxlib 0.10.2 get this reflection wrong on a CPU."""
    rows, axis = np.random.default_rng(0).normal(size=(8_192, 5)), np.arange(5.0)
    reflect = jax.tree_util.Partial(lambda n, z: z - 2 * n * jnp.sum(n * z, keepdims=True), axis)
    found = rmjax.batch_map(reflect, rows, block_size=8_192)
    assert np.allclose(found, rows - 2 * np.outer(rows @ axis, axis), atol=1e-3)
