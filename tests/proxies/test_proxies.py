import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import rmjax
from rmjax import proxies
from rmjax.proxies._standard import standardise
from rmjax.proxies.closed_form import _hermite as hermite
from rmjax.proxies.closed_form import _ldr

FITS = {
    "polynomial": proxies.polynomial(degree=4),
    "lasso": proxies.lasso(degree=3),
    "ldr": proxies.ldr(rank=2, degree=4),
    "relu": proxies.relu(width=12),
    "rounded": proxies.differential(proxies.relu(width=12, skip=True)),
}
X = np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32)
conditional = eqx.filter_jit(rmjax.conditional)


def payoff(x):
    return 10 + 3 * jnp.maximum(x[0] + 0.5 * x[1] - x[2], 0) + x[0] * x[2]


def fit_on(name, function, x=X):
    y, dydx = jax.vmap(jax.value_and_grad(function))(x)
    return FITS[name](jax.random.key(0), rmjax.Sample(x, y, dydx))


@functools.cache
def fitted(name):
    return fit_on(name, payoff, 1.3 * X + 0.4)  # the closed forms must not rest on the sample's law


def gauss(dimension, count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.array(list(itertools.product(nodes, repeat=dimension)), np.float32)
    return grid, np.prod(list(itertools.product(weights / weights.sum(), repeat=dimension)), axis=1)


@pytest.mark.parametrize("name", FITS)
def test_closed_forms_agree_with_simulation_at_every_date(name):
    proxy, path = fitted(name), np.array([0.7, -1.2, 0.4], np.float32)
    z = np.random.default_rng(1).normal(size=(100_000, 3)).astype(np.float32)
    for t in (0, 1):
        x = np.where(np.arange(3) < t, path, np.stack([z, -z], axis=1).reshape(-1, 3))
        mean, error = rmjax.mean_and_error(rmjax.batch_map(proxy, x), group=2)
        assert abs(conditional(proxy, path[:t]) - mean) < 4 * error
    assert conditional(proxy, path) == pytest.approx(float(jax.jit(proxy)(path)), rel=1e-5)
    assert conditional(proxy, path) == pytest.approx(float(payoff(path)), abs=1)


@pytest.mark.parametrize("name", FITS)
def test_tower_property_by_quadrature(name):
    proxy, nodes = fitted(name), np.linspace(-7, 7, 2_001, dtype=np.float32)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    for known in (np.zeros(0), np.array([0.7])):
        points = np.column_stack([np.tile(known, (len(nodes), 1)), nodes])
        later = rmjax.batch_map(jax.tree_util.Partial(rmjax.conditional, proxy), points)
        assert later @ weights == pytest.approx(float(conditional(proxy, known)), rel=2e-5)


@pytest.mark.parametrize("name", ["polynomial", "ldr", "rounded"])
def test_expectation_under_any_normal(name):
    mean, loadings = np.array([0.3, -0.2, 1.0]), np.array([[0.5, 0.1], [-0.3, 0.4], [0.2, 0.2]])
    grid, weights = gauss(2, 60)
    expected = rmjax.batch_map(fitted(name), mean + grid @ loadings.T) @ weights
    result = jax.jit(fitted(name).expect)(mean, loadings)
    assert result == pytest.approx(float(expected), rel=1e-3 if name == "rounded" else 1e-5)


@pytest.mark.parametrize("name", FITS)
def test_nothing_in_the_money_gives_zero(name):
    value, gradient = jax.jit(jax.value_and_grad(fit_on(name, lambda x: 0 * x[0])))(X[0])
    assert value == 0
    assert not gradient.any()


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("fit", [proxies.polynomial(degree=1), proxies.polynomial(), proxies.ldr()])
def test_unscaled_inputs_in_float32(key, fit, constant):
    x = jnp.array([[10_000.0, 0.1], [10_001.0, 0.1], [10_002.0, 0.1]])[:, : 1 + constant]
    proxy = fit(key, rmjax.Sample(x, [0, 1, 2]))
    np.testing.assert_allclose(rmjax.batch_map(proxy, x), [0, 1, 2], atol=1e-3)


@given(st.integers(0, 1_000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_polynomials_are_recovered_in_any_units(seed, unit):
    a, b, c = np.random.default_rng(seed).normal(size=3)

    def truth(x):
        return (a * x[:, 0] ** 3 * x[:, 1] + b * x[:, 2] ** 2 + c) / unit

    proxy = FITS["polynomial"](jax.random.key(0), rmjax.Sample(unit * X, truth(X)))
    np.testing.assert_allclose(rmjax.batch_map(proxy, -unit * X), truth(-X), atol=2e-3 / unit)


def test_weights_act_as_repeated_rows(key):
    x, counts = X[:40, :1], np.arange(40) % 3
    y = np.sin(3 * x[:, 0])
    proxy = proxies.polynomial(degree=2)(key, rmjax.Sample(x, y, weights=counts))
    expected = np.polyfit(np.repeat(x[:, 0], counts), np.repeat(y, counts), 2)
    assert proxy(0.5) == pytest.approx(np.polyval(expected, 0.5), abs=1e-5)


def test_lasso_agrees_with_scikit_learn(key):
    x = np.random.default_rng(2).normal(size=(150, 8)).astype(np.float32)
    sample = rmjax.Sample(x, np.maximum(x[:, 0] + x[:, 1], 0) + x[:, 5] * x[:, 6])
    proxy = proxies.lasso(strength=0.05, active=32)(key, sample)
    rows = standardise(sample)[1]
    design = np.asarray(hermite.basis(rows.x.T, 3))[1:].T
    peer = Lasso(alpha=0.05, tol=1e-8).fit(design.astype(float), rows.y)
    assert proxy.report.converged
    np.testing.assert_allclose(proxy.coefficients, [peer.intercept_, *peer.coef_], atol=1e-3)


def test_the_named_starts_are_the_papers(key):
    units = standardise(rmjax.Sample(np.eye(6), np.arange(6)))[0]
    half, third, eye = 0.5**0.5, 3**-0.5, np.eye(2)
    np.testing.assert_allclose(
        _ldr._start(key, "folding", 2, 2, units), third * np.tile(eye, (3, 1))
    )
    doubled = np.block([[eye, 0 * eye], [0 * eye, half * eye], [0 * eye, half * eye]])
    np.testing.assert_allclose(_ldr._start(key, "folding", 4, 2, units), doubled)
    np.testing.assert_allclose(_ldr._start(key, "diagonal", 3, 2, units)[:, 2], [0, 0] + [0.5] * 4)
    frame = _ldr._start(key, "random", 3, 2, units)
    np.testing.assert_allclose(frame.T @ frame, np.eye(3), atol=1e-6)


@pytest.mark.parametrize("start", ["folding", "diagonal", "random", np.ones((3, 1))])
def test_ldr_finds_a_hidden_direction(key, start):
    u = X @ np.array([2.0, -1.0, 2.0]) / 3
    proxy = proxies.ldr(rank=1, start=start)(key, rmjax.Sample(X, u + 0.3 * u**3))
    direction = proxy.directions[:, 0] / np.linalg.norm(proxy.directions)
    np.testing.assert_allclose(np.abs(direction), np.array([2, 1, 2]) / 3, atol=1e-3)


@pytest.mark.parametrize("name", ["relu", "rounded"])
def test_fourier_integral_matches_bachelier_for_normal_drivers(name):
    fourier = jax.jit(lambda x: rmjax.fourier_conditional(fitted(name), x, lambda s: s**2 / 2))
    for known in (np.zeros(0), np.array([4.0]), np.array([0.7, -1.2, 0.4])):
        assert fourier(known) == pytest.approx(float(conditional(fitted(name), known)), rel=2e-5)


def test_fourier_integral_for_skewed_drivers_with_a_mean():
    proxy, known = fitted("relu"), np.array([0.5], np.float32)
    rest = np.random.default_rng(0).exponential(size=(400_000, 2))
    values = rmjax.batch_map(proxy, np.column_stack([np.full(len(rest), 0.5), rest]))
    mean, error = rmjax.mean_and_error(values)
    assert (
        abs(rmjax.fourier_conditional(proxy, known, lambda s: -jnp.log(1 - s)) - mean) < 4 * error
    )
    with pytest.raises(ValueError, match="smaller damping"):
        rmjax.fourier_conditional(proxy, known, lambda s: -jnp.log(1 - s), damping=1.5)


def test_fits_state_their_concerns(key):
    with pytest.warns(rmjax.FitWarning, match=r"more coefficients \(4\) than samples \(3\)"):
        proxies.polynomial()(key, rmjax.Sample([10_000.0, 10_001.0, 10_002.0], [0, 1, 2]))
    with pytest.warns(rmjax.FitWarning, match="not converged after 2"):
        proxy = proxies.relu(width=12, iterations=2)(key, rmjax.Sample(X, X[:, 0] ** 2))
    assert not proxy.report.converged


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda key: proxies.polynomial()(key, rmjax.Sample(np.eye(120), np.ones(120))), "302,621"),
        (lambda key: proxies.ldr(start="best"), "folding"),
        (lambda key: proxies.ldr(start=np.ones((2, 2)))(key, rmjax.Sample(X, X[:, 0])), "shape"),
        (lambda key: proxies.relu(width=0), "at least 1"),
        (lambda key: proxies.relu()(key, rmjax.Sample(X, X)), "one label per row"),
        (lambda key: fitted("relu")(X), "jax.vmap"),
        (lambda key: rmjax.conditional(fitted("relu"), np.zeros(4)), "at most 3"),
        (lambda key: rmjax.conditional(fitted("relu"), np.zeros((2, 1))), "jax.vmap"),
    ],
)
def test_bad_input(key, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(key)


def test_a_quadratic_warm_up_finds_the_frame(key):
    x = jax.random.normal(key, (500, 10))
    sample = rmjax.Sample(x, (x[:, 0] - x[:, 1]) ** 2 + x[:, 0] - x[:, 1])
    cold, warm = (proxies.ldr(rank=1, iterations=0, warm_up=n)(key, sample) for n in (0, 50))
    assert warm.report.loss < 1e-4 < 0.5 < cold.report.loss
