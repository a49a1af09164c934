import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

import rmjax
from paper_figs.differential import bermudan
from rmjax import proxies
from rmjax.proxies import differential, differential_pca, mlp, pca, polynomial

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 3)).astype(np.float32)
SMALL = mlp(hidden=(16,), batch_size=64, epochs=300)


def sample_of(function, x=X):
    both = jax.jit(jax.vmap(lambda x: (function(x), jax.jacrev(function)(x))))
    return rmjax.Sample(x, *both(x))


def smooth(x):
    return 50 + jax.nn.softplus(2 * x[0] - x[1]) + 0.3 * x[2]


def rmse(proxy, function, x=X):
    misses = jax.jit(jax.vmap(lambda x: proxy(x) - function(x)))(x)
    return np.sqrt(np.mean(np.asarray(misses) ** 2))


@pytest.fixture(scope="module")
def clean():
    return sample_of(smooth)


def test_differential_regression_solves_the_adjusted_normal_equation(key):
    x, y, z = 5 + 2 * X[:30, :2], RNG.normal(size=30), RNG.normal(size=(30, 2)) * [1, 10]
    proxy = differential(polynomial(degree=2), derivatives=0.5)(key, rmjax.Sample(x, y, z))
    (a, b), one = x.T.astype(float), np.ones(30)
    values = np.column_stack([one, a, b, a * a, a * b, b * b])
    slopes = [
        np.column_stack([0 * a, one, 0 * a, 2 * a, b, 0 * a]),
        np.column_stack([0 * a, 0 * a, one, 0 * a, a, 2 * b]),
    ]
    weights = 0.5 * y.var() / np.mean(z**2, axis=0)
    matrix = values.T @ values + sum(w * s.T @ s for w, s in zip(weights, slopes, strict=True))
    target = values.T @ y + sum(weights[j] * slopes[j].T @ z[:, j] for j in range(2))
    expected = values @ np.linalg.solve(matrix, target)
    np.testing.assert_allclose(rmjax.batch_map(proxy, x), expected, atol=1e-4)


@pytest.mark.parametrize(
    "fit",
    [polynomial(degree=5), proxies.ldr(rank=2, degree=5), proxies.relu(width=12, skip=True), SMALL],
)
def test_derivatives_alone_give_the_function_and_its_constant(key, clean, fit):
    noisy = np.asarray(clean.y) + 5 * np.resize([1, -1], len(X))  # no fit to these is this close
    proxy = differential(fit, values=0)(key, rmjax.Sample(X, noisy, clean.dydx))
    assert rmse(proxy, smooth) < 0.1


def test_ridge_agrees_with_scikit_learn_and_validation_helps(key):
    y = X @ np.array([1, -2, 0.5]) + RNG.normal(size=400)
    proxy = polynomial(degree=1, ridge=0.3)(key, rmjax.Sample(X, y))
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    expected = Ridge(alpha=0.3 * 400).fit(scaled, y).predict(scaled)
    np.testing.assert_allclose(rmjax.batch_map(proxy, X), expected, atol=1e-4)
    noisy = rmjax.Sample(X[:80], y[:80])
    plain, ridge = (
        rmse(polynomial(degree=5, **option)(key, noisy), lambda x: x @ jnp.array([1, -2, 0.5]))
        for option in ({"cutoff": 1e-8}, {"ridge": "validation"})
    )
    assert ridge < plain / 2


@pytest.mark.parametrize("fit", [polynomial(degree=2), mlp(hidden=(16, 16), epochs=3_000)])
def test_several_outputs_with_jacobians_and_hessians(key, fit):
    def pair(x):
        return jnp.stack([x[0] * x[1], 1_000 * x[2] ** 2])

    proxy, x = differential(fit)(key, sample_of(pair)), jnp.array([0.3, -0.2, 0.5])

    def gap(x):
        return (proxy(x) - pair(x)) / jnp.array([1, 1_000])

    slopes, bends = jax.jit(lambda x: (jax.jacobian(gap)(x), jax.hessian(gap)(x)))(x)
    assert np.abs(slopes).max() < 0.1
    assert np.abs(bends).max() < 0.4


@pytest.mark.parametrize(
    "fit",
    [
        polynomial(degree=3),
        differential(polynomial(degree=3)),
        pca(differential_pca(differential(polynomial(degree=3)))),
        differential(SMALL),
    ],
)
def test_constant_redundant_and_irrelevant_inputs(key, fit):
    x = np.column_stack([1e-3 * X[:, 0], np.full(400, 7), 1e4 * X[:, 1], 2e4 * X[:, 1], X[:, 2]])

    def function(x):
        return (1e3 * x[0] + 1e-4 * x[2] - 2.5e-5 * x[3]) ** 2 + x[1]

    x = x.astype(np.float32)
    proxy = fit(key, sample_of(function, x))
    assert rmse(proxy, function, x) < 0.15
    assert np.isfinite(jax.jit(jax.grad(proxy))(x[0])).all()


def test_differential_pca_finds_the_baskets_weights(key):
    weights = np.array([1, 2, 3, 4, 5, 6, 9]) / 30
    sample = rmjax.simulate(key, rmjax.problems.basket(weights=weights), 1_024, derivatives=True)
    factors = rmjax.risk_factors(sample)
    assert factors.directions.shape == (7, 1)
    assert np.asarray(factors.directions)[:, 0] @ weights / np.linalg.norm(weights) > 0.9999
    assert factors.eigenvalues[0] == pytest.approx(
        np.mean(np.asarray(sample.y) > 0) * weights @ weights, rel=1e-4
    )
    assert "100.00%" in str(factors)
    assert len(rmjax.plots.risk_factors(factors, names=list("abcdefg")).axes) == 2


@pytest.mark.parametrize("sign", [1, -1])
def test_repeated_eigenvalues(key, sign):
    sample = sample_of(lambda x: sign * (x[0] + x[1]))
    np.testing.assert_allclose(
        rmjax.risk_factors(sample).directions.T, [[0.5**0.5, 0.5**0.5, 0]], atol=1e-6
    )
    proxy = differential_pca(differential(polynomial(degree=3)))(key, sample)
    np.testing.assert_allclose(jax.jit(jax.grad(proxy))(X[0]), [sign, sign, 0], atol=1e-4)


def test_central_factors_are_the_nonlinear_ones_and_the_fit_keeps_the_linear(key):
    def function(x):
        return 10 * x[0] + x[1] ** 2

    sample = sample_of(function)
    np.testing.assert_allclose(
        rmjax.risk_factors(sample, central=True).directions.T, [[0, 1, 0]], atol=1e-5
    )
    proxy = differential_pca(polynomial(degree=2), central=True)(key, sample)
    assert jax.jit(rmjax.conditional)(proxy, np.array([0.5])) == pytest.approx(6, abs=1e-3)


def test_principal_components_agree_with_scikit_learn():
    x = X @ RNG.normal(size=(3, 4))
    ours, peer = rmjax.principal_components(rmjax.Sample(x, X[:, 0])), PCA(3).fit(x)
    np.testing.assert_allclose(ours.shares, peer.explained_variance_ratio_, rtol=1e-4)
    np.testing.assert_allclose(np.abs(peer.components_ @ ours.directions), np.eye(3), atol=1e-4)


@pytest.mark.parametrize("train", [lambda fit: fit, differential], ids=["values", "both"])
@settings(max_examples=10)
@given(seed=st.integers(0, 1_000), noise=st.sampled_from([0, 0.1, 10]))
def test_wide_and_deep_is_never_worse_than_its_wide_part(train, seed, noise):
    draws = np.random.default_rng(seed)
    x, (a, b) = X[:, :2], draws.normal(size=2)
    y = a * x[:, 0] ** 3 + b * np.abs(x[:, 1]) * bool(noise) + noise * draws.normal(size=400)
    dydx = np.column_stack([3 * a * x[:, 0] ** 2, b * np.sign(x[:, 1]) * bool(noise)])
    sample, key = rmjax.Sample(x, y, dydx), jax.random.key(seed)
    both = train(proxies.wide_and_deep(mlp(hidden=(6,), epochs=2)))(key, sample)
    wide = train(polynomial(degree=3))(key, sample)  # in two inputs, that is the wide basis
    assert both.report.loss <= wide.report.loss * (1 + 1e-4) + 1e-8


def test_wide_and_deep_keeps_a_closed_form_and_orders_by_relevance(key):
    def function(x):
        return 5 * x[6] * x[4] ** 2 + x[0] ** 3 / 10

    x = np.random.default_rng(1).normal(size=(400, 7)).astype(np.float32)
    proxy = proxies.wide_and_deep(polynomial(degree=1))(key, sample_of(function, x))
    assert rmse(proxy, function, x) < 0.3  # only the cube of the third most relevant is missing
    at_a_point, value, today = jax.jit(
        lambda x: (rmjax.conditional(proxy, x), proxy(x), rmjax.conditional(proxy, x[:0]))
    )(x[0])
    assert at_a_point == pytest.approx(float(value), rel=1e-4)
    values = np.asarray(jax.jit(jax.vmap(proxy))(RNG.normal(size=(100_000, 7))))
    assert abs(float(today) - values.mean()) < 4 * values.std() / len(values) ** 0.5


def test_edge_rows_get_forward_labels_and_more_weight(key):
    problem, seen = rmjax.problems.basket(dimension=1), []
    sample = rmjax.simulate(key, rmjax.widened(problem, 2), 500, derivatives=True)
    assert np.std(sample.x) == pytest.approx(40, abs=4 * 40 / 1_000**0.5)

    def spy(key, sample):
        seen.append(sample)
        return polynomial(degree=1)(key, sample)

    proxies.edge_control(spy, rmjax.forward_loss(problem), count=8, weight=5)(key, sample)
    x = np.asarray(sample.x[:, 0])
    edge = np.abs(x - x.mean()) >= np.sort(np.abs(x - x.mean()))[-8]
    np.testing.assert_allclose(
        seen[0].y, np.where(edge, np.maximum(x - 110, 0), sample.y), atol=1e-4
    )
    np.testing.assert_allclose(seen[0].dydx[edge, 0], x[edge] > 110)
    np.testing.assert_allclose(seen[0].weights * 500, np.where(edge, 5, 1), rtol=1e-5)


def test_early_stopping_history_batch_norm_and_exponential_output(key):
    y = np.exp(X[:, 0] / 2) + RNG.normal(size=400)
    fit = mlp(
        hidden=(30,),
        activation="tanh",
        output="exp",
        batch_norm=True,
        dropout=0.05,
        epochs=500,
        batch_size=64,
        schedule="constant",
        validation=0.3,
        patience=5,
        monitor=lambda proxy: {"origin": proxy(jnp.zeros(3))},
    )
    proxy = fit(key, rmjax.Sample(X, y))
    history, best = proxy.report.history, np.argmin(proxy.report.history["validation_loss"])
    assert len(history["training_loss"]) == proxy.report.iterations == best + 6 < 500
    assert history["origin"][best] == pytest.approx(float(jax.jit(proxy)(jnp.zeros(3))), rel=1e-5)
    assert rmjax.batch_map(proxy, 5 * X).min() > 0
    # So short a patience stops one run in fifteen too early.
    runs = [proxy, *(fit(other, rmjax.Sample(X, y)) for other in jax.random.split(key, 4))]
    misses = [rmjax.batch_map(run, X) - np.exp(X[:, 0] / 2) for run in runs]
    assert np.median(np.sqrt(np.mean(np.square(misses), axis=1))) < 0.45


def test_twin_training_is_right_under_batch_normalisation(key, clean):
    fit = mlp(hidden=(16,), batch_norm=True, batch_size=128, epochs=400)
    assert rmse(jax.grad(differential(fit)(key, clean)), jax.grad(smooth)) < 0.06


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda key, rows: differential(SMALL)(key, rmjax.Sample(X, X[:, 0])), "needs derivatives"),
        (lambda key, rows: differential(SMALL, values=0, derivatives=0), "not both 0"),
        (lambda key, rows: differential(mlp(activation="relu"))(key, rows), "smooth"),
        (lambda key, rows: differential(proxies.lasso())(key, rows), "values only"),
        (lambda key, rows: differential(lambda k, s: jnp.sum)(key, rows), "ignored"),
        (
            lambda key, rows: mlp(hidden=(2,), output="exp")(key, rmjax.Sample(X, X[:, 0] - 5)),
            "positive mean",
        ),
        (lambda key, rows: pca(proxies.edge_control(SMALL, smooth))(key, rows), "outside"),
        (lambda key, rows: rmjax.regress_later(pca(SMALL), samples=10), "closed-form"),
        (lambda key, rows: jax.jit(rmjax.risk_factors)(rows), "give components"),
    ],
)
def test_bad_input(key, clean, call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(key, clean)


@pytest.mark.skipif(
    "RMJAX_BERMUDAN" not in os.environ, reason="set RMJAX_BERMUDAN to the data's folder"
)
def test_the_bermudan_errors_in_float32(key):
    data = bermudan.load(Path(os.environ["RMJAX_BERMUDAN"]))
    errors = [bermudan.score(key, fit, **data)["rmse"] for fit in bermudan.BASELINES]
    np.testing.assert_allclose(errors, [1.168, 0.354, 0.265], rtol=0.05)


def test_a_users_own_fit_composes(key, clean):
    def mine(key, sample):
        return lambda x: smooth(x) / 2

    mine.uses_derivatives = True
    fit = proxies.edge_control(proxies.wide_and_deep(differential(mine), wide="linear"), smooth)
    assert rmse(fit(key, clean), smooth) < 1e-3
