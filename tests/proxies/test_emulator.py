import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import rmjax
from rmjax import proxies
from rmjax.proxies._fit import predict
from rmjax.proxies._holdout import outermost_rows
from rmjax.proxies.spatial import _emulator
from rmjax.proxies.spatial._gaussian_process import (
    KERNELS,
    Observations,
    Prior,
    _moves,
    derivatives,
    improved,
    posterior,
)

X = np.random.default_rng(0).normal(size=(150, 4))
NEW = np.float32(np.random.default_rng(1).normal(size=(40, 4)) / 2)


def smooth(x, xp=np):
    return xp.exp(0.2 * x[..., 0] + 0.1 * x[..., 1]) + 0.1 * xp.sin(x[..., 2]) * x[..., 3]


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_of_the_likelihood(kernel):
    u = np.column_stack([X[:30, :3], X[:30, 3].round()])
    data = Observations(u, smooth(u), np.linspace(0.5, 2, 30), categorical=(3,))
    prior = Prior.first(kernel, 4).with_direction(np.linspace(-0.2, 0.3, 4))

    def loss(parameters):
        return posterior(prior._replace(parameters=parameters), data).loss

    def covariance_times_labels(parameters):
        factor = posterior(prior._replace(parameters=parameters), data).factor
        return factor @ factor.T @ data.y

    moves = _moves(prior, data, posterior(prior, data).slopes, data.y)
    expected = approx_fprime(prior.parameters, covariance_times_labels, 1e-7)
    assert moves == pytest.approx(expected, abs=1e-4)
    gradient = derivatives(prior, data, posterior(prior, data)).gradient
    assert gradient == pytest.approx(approx_fprime(prior.parameters, loss, 1e-6), abs=1e-3)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_few_of_newton_s_steps_reach_the_maximum_that_scipy_finds(kernel):
    noisy = smooth(X) + 0.02 * np.random.default_rng(3).normal(size=len(X))
    data, prior = Observations(X, noisy, np.ones(len(X))), Prior.first(kernel, 4)
    best = minimize(lambda x: posterior(prior._replace(parameters=x), data).loss, prior.parameters)
    assert improved(prior, data, 15).loss < best.fun + 0.2


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_mean_is_scikit_learn_s_and_its_derivatives_are_its_differences(kernel):
    prior = Prior.first(kernel, 4)
    found = posterior(prior, Observations(X, smooth(X), np.ones(len(X))))
    weights = np.concatenate([[found.offset], prior.linear * found.coefficients @ X])
    halves = np.tile(np.append(weights, found.coefficients) / 2, (2, 1))
    fitted, u = (X, (_emulator.ProcessMean(prior.projection, halves, kernel),)), np.float64(NEW)
    own = kernels.RBF(4.0) if kernel == "gaussian" else kernels.Matern(4.0, nu=2.5)
    covariance = own + prior.linear * kernels.DotProduct(0.0, "fixed")
    peer = GaussianProcessRegressor(covariance, alpha=np.exp(-6), optimizer=None)
    expected = found.offset + peer.fit(X, smooth(X) - found.offset).predict(u)
    assert _emulator._on_host(0, u, fitted) == pytest.approx(expected, abs=1e-8)
    for order in (0, 1):
        up, down = (_emulator._on_host(order, X[0] + s * np.eye(4), fitted) for s in (1e-5, -1e-5))
        exact = _emulator._on_host(order + 1, X[0], fitted)
        assert exact == pytest.approx((up - down) / 2e-5, abs=1e-5)


def test_float32_keeps_five_digits_under_every_transformation(key):
    proxy = proxies.emulator()(key, rmjax.Sample(X, smooth(X)))
    assert predict(proxy, NEW) == pytest.approx(smooth(NEW), abs=5e-5)
    for transform, error in ((lambda f: f, 5e-5), (jax.grad, 3e-4), (jax.hessian, 1e-3)):
        found = rmjax.batch_map(transform(proxy), NEW)
        expected = jax.jit(jax.vmap(transform(lambda x: smooth(x, jnp))))(NEW)
        assert found.dtype == np.float32
        assert np.asarray(found) == pytest.approx(np.asarray(expected), abs=error)
    with pytest.raises(TypeError, match="first and second"):
        jax.eval_shape(jax.jacfwd(jax.hessian(proxy)), NEW[0])


def test_it_finds_the_weights_of_a_basket(key):
    x = np.random.default_rng(2).normal(size=(400, 12))
    y = np.logaddexp(0, x @ np.linspace(0.2, 1, 12))
    proxy = proxies.emulator()(key, rmjax.Sample(x[:200], y[:200]))
    assert np.std(predict(proxy, x[200:]) - y[200:]) < 0.02 * y.std()


def test_constants_repeats_and_rows_without_weight(key):
    x = np.column_stack([np.tile(X[:20, 0], 2), np.full(40, 7.0)])
    y, weights = np.append(99, 2 * x[1:, 0]), np.append(0, np.ones(39))
    proxy = proxies.emulator()(key, rmjax.Sample(x, y, weights=weights))
    assert predict(proxy, x) == pytest.approx(2 * x[:, 0], abs=1e-4)
    assert predict(proxies.emulator()(key, rmjax.Sample(x, 0 * y + 3)), x) == pytest.approx(3)


def test_rows_left_out_together_miss_as_they_do_in_scikit_learn():
    prior = Prior.first("matern", 4)._replace(has_linear=False)
    found = posterior(prior, Observations(X, smooth(X), np.ones(len(X))))
    out, y = outermost_rows(X, smooth(X), 30), smooth(X) - found.offset
    peer = GaussianProcessRegressor(kernels.Matern(4.0, nu=2.5), alpha=np.exp(-6), optimizer=None)
    peer.fit(np.delete(X, out, axis=0), np.delete(y, out))
    assert found.held_out_errors([out])[len(X) :] == pytest.approx(
        y[out] - peer.predict(X[out]), abs=1e-7
    )
    assert len(set(out)) == 30
    assert np.abs(X[out, 0]).mean() > 1.5 * np.abs(X[:, 0]).mean()
