"""The expectile, spectral and entropic measures, on given losses and through a proxy."""

import functools
import json
from pathlib import Path

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import special, stats

import rmjax
from paper_figs.products.measures import MEASURES, true_values
from rmjax import measures

COUNTS = st.lists(st.integers(0, 4), min_size=8, max_size=8).filter(any)
LOSSES = st.lists(st.integers(-3, 6), min_size=8, max_size=8)
NOISY = rmjax.Problem(lambda z: z[0], lambda s, z: s + z[0], 1, 1)


def by_repeating(losses, counts):
    """Each measure of a sample in which a loss stands as often as its count says."""
    x = np.sort(np.repeat(losses, counts)).astype(float)
    shares = np.diff(np.exp(3 * np.linspace(0, 1, len(x) + 1))) / np.expm1(3)
    return [
        stats.expectile(x, 0.9),
        shares @ x,
        special.logsumexp(2 * x, b=1 / len(x)) / 2,
        np.mean(x > 1),
    ]


@hypothesis.given(LOSSES, COUNTS)
def test_ties_weights_and_atoms(losses, counts):
    found = [
        measures.expectile(losses, counts, level=0.9),
        measures.spectral(losses, counts, aversion=3),
        measures.entropic(losses, counts, aversion=2),
        measures.loss_probability(losses, counts, threshold=1),
    ]
    np.testing.assert_allclose(found, by_repeating(losses, counts), rtol=1e-5, atol=1e-5)
    shortfall = measures.spectral(losses, counts, distortion=lambda s: jnp.minimum(s / 0.3, 1))
    np.testing.assert_allclose(
        shortfall, rmjax.expected_shortfall(losses, 0.7, weights=counts), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("measure", [measures.expectile, measures.spectral, measures.entropic])
def test_gradients_share_out_a_shift_and_extremes_stay_finite(measure):
    x = jnp.array([0.0, 1, 1, 5, -2, 3, 0, 2])
    assert float(jnp.sum(jax.jit(jax.grad(measure))(x))) == pytest.approx(1, abs=1e-5)
    assert 0 < measure(1e30 * x) <= 5.001e30
    with pytest.raises(ValueError, match="finite"):
        measure(x.at[0].set(jnp.nan))


def test_a_tiny_aversion_gives_the_mean():
    x = jnp.arange(8.0)
    np.testing.assert_allclose(measures.entropic(x, aversion=1e-7), 3.5, rtol=1e-5)
    np.testing.assert_allclose(measures.spectral(x, aversion=1e-7), 3.5, rtol=1e-5)


@pytest.mark.parametrize(
    "check",
    [
        functools.partial(rmjax.verify, samples=3_072),
        functools.partial(rmjax.refine, samples=2**20, fit=rmjax.proxies.polynomial(degree=1)),
    ],
    ids=["verify", "refine"],
)
@pytest.mark.slow
def test_a_biased_proxy_is_corrected_with_honest_errors(key, check):
    rough = rmjax.measure(key, NOISY, lambda x: 0.9 * x[0] + 0.3, inputs="state", outer=1_024)
    risks = [check(x, NOISY, rough, measures=MEASURES) for x in jax.random.split(key, 12)]
    for name, truth in zip(MEASURES, true_values(), strict=True):
        scores = np.array([(x.measures[name] - truth) / x.standard_errors[name] for x in risks])
        assert stats.binomtest(int(np.sum(abs(scores) < 2)), 12, 0.95, "less").pvalue > 0.005
        assert np.sqrt(np.mean(scores**2)) > 0.2  # nor are they idly wide


def test_a_probability_is_refused_at_a_floor_and_honest_beside_it(key):
    """The proxy rounds the floor off, by less than a band of ranks can show."""
    floored = rmjax.Problem(NOISY.outer, lambda s, z: jnp.maximum(s - 1, 0) + 0.01 * z[0], 1, 1)
    rough = rmjax.measure(
        key, floored, lambda x: jax.nn.softplus(10 * x[0] - 10) / 10, inputs="state", outer=1_024
    )

    def beyond(threshold):
        chance = functools.partial(measures.loss_probability, threshold=threshold)
        return rmjax.verify(key, floored, rough, samples=3_072, measures={"p": chance})

    risk = beyond(0.1)
    assert abs(risk.measures["p"] - stats.norm.sf(1.1)) < 3 * risk.standard_errors["p"] < 0.02
    with pytest.raises(ValueError, match="'p' jumps at a value that many scenarios share"):
        beyond(0.0)


def test_the_var_beside_a_step_has_an_error_that_spans_it(key):
    """Just under 1% of the scenarios lose 1 and the rest nothing, so the VaR is 0."""
    default = rmjax.Problem(NOISY.outer, lambda s, z: (s > 2.33) + 0.01 * z[0], 1, 1)
    smooth = rmjax.measure(
        key, default, lambda x: jax.nn.sigmoid(30 * (x[0] - 2.33)), inputs="state", outer=1_024
    )
    risk = rmjax.verify(key, default, smooth, samples=3_072)
    assert abs(risk.value_at_risk) < 2 * risk.standard_errors["value_at_risk"] < 1.5


def test_given_scenarios_are_measured_as_they_are(key):
    states, weights = np.random.default_rng(0).normal(size=500), np.arange(500) % 3
    problem = rmjax.Problem.from_scenarios(states, NOISY.inner, 1, weights=weights)
    rough = rmjax.measure(key, problem, lambda x: x[0] + 0.3, inputs="state", level=0.9)
    risk = rmjax.verify(key, problem, rough, samples=3_072, measures={"e": measures.expectile})
    truth = stats.expectile(states, 0.99, weights=weights)
    assert abs(risk.measures["e"] - truth) < 4 * risk.standard_errors["e"] < 0.3
    assert "\ne " in str(risk)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([measures.expectile], "dictionary from names"),
        ({"mean": measures.expectile}, "another name"),
        ({"x": lambda x, p: x * p}, "one number"),
        ({"x": lambda x, p: np.sort(x)[-1]}, "must be a JAX function"),
    ],
)
def test_bad_measures(key, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rmjax.estimate(key, NOISY, measures=given)


def test_a_measure_is_never_silently_nan_or_without_a_gradient(key):
    line = rmjax.regress_now(rmjax.proxies.polynomial(degree=1), samples=64, outer=1_024)

    def checked(key, problem, measure=measures.expectile):
        return rmjax.verify(
            key, problem, line(key, problem), samples=3_072, measures={"m": measure}
        )

    with pytest.raises(ValueError, match="The measure 'm'"):
        checked(key, NOISY, lambda x, p: p @ jnp.log(x))

    def expectile(size):
        problem = rmjax.Problem(lambda z: size * z[0], NOISY.inner, 1, 1)
        return rmjax.with_gradient(checked)(key, problem).measures["m"]

    with pytest.raises(TypeError, match="give them to with_gradient"):
        jax.grad(expectile)(1.0)


def test_a_table_is_measured_in_double_precision(run):
    losses, counts = 1e9 + np.array([0, 1, 1, 5]), [1, 2, 0, 1]
    table = {"loss": losses, "count": counts}
    truth = 1e9 + stats.expectile(losses - 1e9, 0.9, weights=counts)
    asked = {"e": functools.partial(measures.expectile, level=0.9)}
    found = rmjax.tables.risk(table, "loss", weights="count", measures=asked).measures["e"]
    assert found == pytest.approx(truth, abs=1e-5)
    Path("t.csv").write_text("loss,count\n" + "\n".join(map("{},{}".format, losses, counts)))
    line = "risk t.csv --column loss --weights count --measure expectile=0.9"
    assert json.loads(run(f"{line} --json")[1])["measures"] == {"expectile=0.9": found}
    assert "expectile=0.9" in run(line)[1]
