"""The fits that choose their own form: the adaptive polynomial and kernel ridge regression."""

import jax
import numpy as np
import pytest

import rmjax
from rmjax import proxies

GENERATOR = np.random.default_rng(0)
X, FRESH = GENERATOR.normal(size=(2, 400, 3))
NOISE = 0.1 * GENERATOR.normal(size=400)
FITS = proxies.adaptive_polynomial(), proxies.kernel_ridge()


def sparse(x):
    return 1 + x[:, 0] - 2 * x[:, 1] + x[:, 0] * x[:, 1] + 0.5 * x[:, 0] ** 2


def test_the_adaptive_polynomial_is_least_squares_on_the_true_terms(key):
    def design(x):
        return np.column_stack([x[:, 0] ** 0, x[:, :2], x[:, 0] * x[:, 1], x[:, 0] ** 2])

    y = sparse(X) + NOISE
    proxy = proxies.adaptive_polynomial()(key, rmjax.Sample(X, y))
    assert proxy.report.coefficients == 5
    expected = design(FRESH) @ np.linalg.lstsq(design(X), y)[0]
    assert rmjax.batch_map(proxy, FRESH) == pytest.approx(expected, abs=1e-4)


def test_kernel_ridge_is_as_good_as_a_tuned_peer(key):
    processes = pytest.importorskip("sklearn.gaussian_process")
    kernel = processes.kernels.ConstantKernel() * processes.kernels.Matern(nu=2.5)

    def wave(x):
        return np.sin(x[:, 0]) * np.cos(x[:, 1]) + np.tanh(x[:, 2])

    y = wave(X) + NOISE
    peer = processes.GaussianProcessRegressor(kernel, alpha=0.01).fit(X, y).predict(FRESH)
    ours = rmjax.batch_map(proxies.kernel_ridge()(key, rmjax.Sample(X, y)), FRESH)
    assert np.std(ours - wave(FRESH)) < 1.25 * np.std(peer - wave(FRESH))


@pytest.mark.parametrize("fit", FITS, ids=lambda fit: fit.abilities.name)
def test_rows_without_weight_are_ignored_and_constants_are_fitted(key, fit):
    weights = np.arange(400) % 2.0
    proxy = fit(key, rmjax.Sample(X, np.where(weights, 3 + X[:, 0], 50), weights=weights))
    assert rmjax.batch_map(proxy, FRESH) == pytest.approx(3 + FRESH[:, 0], abs=0.1)
    flat = fit(key, rmjax.Sample(0 * X, np.full(400, 7.0)))
    assert rmjax.batch_map(flat, FRESH) == pytest.approx(7)


@pytest.mark.parametrize("fit", FITS, ids=lambda fit: fit.abilities.name)
@pytest.mark.parametrize("rows", [4_031, 4_032])  # in float32, their shares sum to either side of 1
def test_noise_is_averaged_out_for_any_number_of_rows(key, fit, rows):
    x, noise = np.random.default_rng(rows).normal(size=(2, rows))
    proxy = fit(key, rmjax.Sample(x, np.exp(x / 2) + 0.2 * noise))
    grid = np.linspace(-1.5, 1.5, 7)
    assert rmjax.batch_map(proxy, grid) == pytest.approx(np.exp(grid / 2), abs=0.04)


@pytest.mark.parametrize("fit", FITS, ids=lambda fit: fit.abilities.name)
def test_they_refuse_to_be_traced(key, fit):
    with pytest.raises(TypeError, match="jit"):
        jax.jit(lambda y: fit(key, rmjax.Sample(X, y)))(X[:, 0])
