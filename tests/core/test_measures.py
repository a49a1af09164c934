import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmjax
from rmjax import expected_shortfall, value_at_risk


def both(losses, level, **options):
    return value_at_risk(losses, level, **options), expected_shortfall(losses, level, **options)


@pytest.mark.parametrize("run", [both, jax.jit(both)], ids=["eager", "jit"])
@pytest.mark.parametrize(
    ("losses", "level", "weights", "expected"),
    [
        ([0, 1, 1, 5], 0.5, None, (1, 3)),
        (range(1, 11), 0.9, None, (9, 10)),
        (range(1, 11), np.float32(0.9), None, (9, 10)),
        (range(1, 11), 0.9, [1] * 10, (9, 10)),
        (range(1, 101), 0.99, [0.01] * 100, (99, 100)),
        (range(1, 5), 0.6, None, (3, 3.625)),
        ([1, 2, 3], 0.95, [0.9, 0.08, 0.02], (2, 2.4)),
        ([1, 2, 3], 0.98, [90, 8, 2], (2, 3)),
        ([-5, 2, 99], 0.001, [0, 1, 0], (2, 2)),
        ([7], 0.99, None, (7, 7)),
    ],
)
def test_ties_rounding_and_weights(run, losses, level, weights, expected):
    weights = None if weights is None else jnp.array(weights)
    np.testing.assert_allclose(run(jnp.array(losses), level, weights=weights), expected, rtol=1e-5)


BAD = [
    ([1, np.nan], 0.5, {}, "finite"),
    ([1, np.inf], 0.5, {}, "finite"),
    ([1, 2], 0.5, {"weights": [0.0, 0.0]}, "all be zero"),
    ([1, 2], 0.5, {"weights": [2.0, -1.0]}, "negative"),
    ([1, 2], 0.5, {"likelihood_ratios": [0.1, 0.1]}, "average less"),
    ([1, 2], 99.0, {}, "between 0 and 1"),
    ([1, 2], 1.0, {}, "between 0 and 1"),
]


@pytest.mark.parametrize(("losses", "level", "options", "cause"), BAD)
def test_meaningless_values_raise_or_give_nan_under_jit(losses, level, options, cause):
    with pytest.raises(ValueError, match=cause):
        expected_shortfall(losses, level, **options)
    arrays = {name: jnp.array(value) for name, value in options.items()}
    assert np.isnan(jax.jit(both)(jnp.array(losses), level, **arrays)).all()


@pytest.mark.parametrize(
    ("losses", "options", "cause"),
    [
        ([], {}, "at least one"),
        ([[1, 2]], {}, "vector"),
        ([1, 2], {"weights": [1]}, "shape"),
        ([1, 2], {"weights": [1, 1], "likelihood_ratios": [1, 1]}, "not both"),
    ],
)
def test_wrong_shapes(losses, options, cause):
    with pytest.raises(ValueError, match=cause):
        value_at_risk(losses, 0.5, **options)


@given(
    st.lists(st.integers(-9, 9), min_size=6, max_size=6),
    st.lists(st.integers(0, 4), min_size=6, max_size=6).filter(any),
    st.integers(1, 99),
)
def test_whole_weights_match_the_integral_of_the_quantile(losses, counts, percent):
    cells = np.sort(np.repeat(losses, 100 * np.array(counts)))
    cut = percent * sum(counts)
    result = both(losses, percent / 100, weights=counts)
    np.testing.assert_allclose(result, (cells[cut - 1], cells[cut:].mean()), atol=1e-4)


def test_likelihood_ratios_are_not_normalised():
    count, shift = 20_000, 2.5
    z = stats.norm.ppf((np.arange(count) + 0.5) / count) + shift
    var, es = both(z, 0.99, likelihood_ratios=np.exp(shift**2 / 2 - shift * z))
    quantile = stats.norm.ppf(0.99)
    np.testing.assert_allclose((var, es), (quantile, stats.norm.pdf(quantile) / 0.01), rtol=1e-4)
    assert value_at_risk([1, 2, 3, 4], 0.9, likelihood_ratios=[0.25] * 4) == 3


def test_gradient_is_the_tail_weights_and_vmap_batches():
    losses = jnp.array([4.0, 1.0, 3.0, 2.0])
    np.testing.assert_allclose(jax.grad(expected_shortfall)(losses, 0.6), [0.625, 0, 0.375, 0])
    levels = jnp.array([0.25, 0.5])
    np.testing.assert_allclose(jax.vmap(value_at_risk, (None, 0))(losses, levels), [1, 2])


def test_dtype_follows_the_losses(float64):
    for dtype in (jnp.float32, jnp.float64):
        assert (
            expected_shortfall(jnp.arange(9, dtype=dtype), 0.5, weights=np.ones(9)).dtype == dtype
        )


def test_antithetic_pairs_are_one_sample():
    assert rmjax.mean_and_error([1, -1, 2, -2], group=2) == (0, 0)
    values = np.array([1.0, 4.0, 2.0, 8.0])
    np.testing.assert_allclose(rmjax.mean_and_error(values), (3.75, stats.sem(values)), rtol=1e-6)
    with pytest.raises(ValueError, match="groups"):
        rmjax.mean_and_error([1, 2, 3], group=2)


def test_error_metrics():
    np.testing.assert_allclose(rmjax.mape([-99, -103], -100), (2, 1), rtol=1e-5)
    np.testing.assert_allclose(rmjax.relative_l1([[1, -2], [2, -5]], [1, -3]), (50, 25))
    with pytest.raises(ValueError, match="not zero"):
        rmjax.mape([1, 2], 0)


def test_large_whole_numbers_do_not_wrap_round():
    losses = np.array([1, 2, 3, 4]) * 10**9
    np.testing.assert_allclose([both(losses, 0.75), both(losses.tolist(), 0.75)], [(3e9, 4e9)] * 2)


@given(st.integers(0, 2**31), st.floats(0.05, 0.95))
def test_the_loss_probability_inverts_the_value_at_risk(seed, level):
    losses, weights = np.random.default_rng(seed).integers(1, 9, (2, 20))
    var = rmjax.value_at_risk(losses, level, weights=weights)
    at, below = (rmjax.loss_probability(losses, x, weights=weights) for x in (var, var - 0.5))
    assert at == pytest.approx(np.mean(np.repeat(losses, weights) > float(var)), abs=1e-6)
    assert at - 1e-6 <= 1 - level <= below + 1e-6


def test_the_loss_probability_of_tilted_and_of_bad_input():
    found = rmjax.loss_probability([1, 2, 3, 4], 2, likelihood_ratios=[2, 1, 0.2, 0.1])
    assert found == pytest.approx(0.3 / 4)
    with pytest.raises(ValueError, match="threshold"):
        rmjax.loss_probability([1, 2], np.nan)
