"""The fits whose conditional expectations have closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import rmjax
from rmjax import proxies
from rmjax.proxies._standard import Rows, Units, Weights, standardise
from rmjax.proxies.closed_form import _hermite as hermite
from rmjax.proxies.closed_form import _ldr, _relu

FITS = {
    "polynomial": proxies.polynomial(degree=4),
    "lasso": proxies.lasso(degree=3),
    "ldr": proxies.ldr(rank=2, degree=4),
    "relu": proxies.relu(width=12),
    "rounded": proxies.differential(proxies.relu(width=12, skip=True)),
}
X = np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32)
PATH = np.float32([0.7, -1.2, 0.4])
values = jax.jit(lambda proxy, x: jax.vmap(proxy)(x))


def payoff(x):
    return 10 + 3 * jnp.maximum(x[0] + 0.5 * x[1] - x[2], 0) + x[0] * x[2]


def fit_on(name, x, y, dydx):
    return FITS[name](jax.random.key(0), rmjax.Sample(x, y, dydx))


@functools.cache
def payoffs():
    x = 1.3 * X + 0.4  # the closed forms must not rest on the sample's law
    return x, *jax.jit(jax.vmap(jax.value_and_grad(payoff)))(x)


@functools.cache
def fitted(name):
    return fit_on(name, *payoffs())


def assert_mean(value, draws):
    assert abs(value - np.mean(draws, dtype=float)) < 4 * np.std(draws) / len(draws) ** 0.5


@pytest.mark.parametrize("name", FITS)
def test_closed_forms_agree_with_simulation_and_quadrature(name, quick_jit):
    proxy, line = fitted(name), np.linspace(-7, 7, 2_001, dtype=np.float32)
    mean, loadings = np.float32([0.3, -0.2, 1.0]), np.float32([[0.5, 0.1], [-0.3, 0.4], [0.2, 0.2]])

    @quick_jit
    def closed_forms(proxy):
        dates = [rmjax.conditional(proxy, PATH[:t]) for t in (0, 1, 3)]
        first = jax.vmap(lambda x: rmjax.conditional(proxy, x[None]))(line)
        second = jax.vmap(lambda x: rmjax.conditional(proxy, jnp.append(PATH[0], x)))(line)
        return dates, (first, second), proxy.expect(mean, loadings)

    dates, later, expected = jax.tree.map(np.asarray, closed_forms(proxy))
    z = np.random.default_rng(1).normal(size=(100_000, 3)).astype(np.float32)
    density = np.exp(-(line**2) / 2) / np.exp(-(line**2) / 2).sum()
    for t in (0, 1):
        x = np.where(np.arange(3) < t, PATH, z)
        assert_mean(
            dates[t], sum(np.asarray(values(proxy, s)) for s in (x, np.where(x == z, -z, x))) / 2
        )
        assert later[t] @ density == pytest.approx(dates[t], rel=2e-5)  # the tower property
    assert dates[2] == pytest.approx(np.asarray(values(proxy, 0 * z + PATH))[0], rel=1e-5)
    assert dates[2] == pytest.approx(10.28, abs=1)

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    grid = mean + np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) @ loadings.T
    on_grid = np.asarray(values(proxy, np.resize(np.float32(grid), z.shape)))[: len(grid)]
    integral = on_grid @ np.outer(weights, weights).ravel() / weights.sum() ** 2
    assert expected == pytest.approx(integral, rel=1e-3 if name in ("relu", "rounded") else 1e-5)


@pytest.mark.parametrize("name", FITS)
def test_the_report_has_the_proxys_own_loss(name):
    (x, y, _), proxy = payoffs(), fitted(name)
    error = np.mean((np.asarray(values(proxy, x)) - np.asarray(y)) ** 2) / np.var(np.asarray(y))
    assert error < 0.05
    assert name == "rounded" or proxy.report.loss == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("name", FITS)
def test_nothing_in_the_money_gives_zero(name):
    proxy = fit_on(name, X, 0 * X[:, 0], 0 * X)
    assert not np.any(values(proxy, X))
    assert not np.any(jax.jit(jax.grad(proxy))(X[0]))


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("fit", [proxies.polynomial(degree=1), proxies.polynomial(), proxies.ldr()])
def test_unscaled_and_constant_inputs_in_float32(key, fit, inputs):
    x = np.array([[10_000.0, 0.1], [10_001.0, 0.1], [10_002.0, 0.1]])[:, :inputs]
    np.testing.assert_allclose(
        values(fit(key, rmjax.Sample(x, [0, 1, 2])), x), [0, 1, 2], atol=1e-3
    )


@given(st.integers(0, 1_000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_polynomials_are_recovered_in_any_units(seed, unit):
    a, b, c = np.random.default_rng(seed).normal(size=3)

    def truth(x):
        return (a * x[:, 0] ** 3 * x[:, 1] + b * x[:, 2] ** 2 + c) / unit

    proxy = fit_on("polynomial", unit * X, truth(X), 0 * X)
    np.testing.assert_allclose(values(proxy, -unit * X), truth(-X), atol=2e-3 / unit)


def test_weights_act_as_repeated_rows(key):
    x, counts = X[:40, :1], np.arange(40) % 3
    y = np.sin(3 * x[:, 0])
    proxy = proxies.polynomial(degree=2)(key, rmjax.Sample(x, y, weights=counts))
    expected = np.polyfit(np.repeat(x[:, 0], counts), np.repeat(y, counts), 2)
    assert np.asarray(values(proxy, x)) == pytest.approx(np.polyval(expected, x[:, 0]), abs=1e-5)


def test_lasso_agrees_with_scikit_learn(key):
    x = np.random.default_rng(2).normal(size=(150, 8)).astype(np.float32)
    sample = rmjax.Sample(x, np.maximum(x[:, 0] + x[:, 1], 0) + x[:, 5] * x[:, 6])
    proxy = proxies.lasso(strength=0.05, active=32)(key, sample)
    rows = standardise(sample)[1]
    design = np.asarray(jax.jit(lambda x: hermite.basis(x.T, 3))(rows.x))[1:].T
    peer = Lasso(alpha=0.05, tol=1e-8).fit(design.astype(float), rows.y)
    assert proxy.report.converged
    np.testing.assert_allclose(proxy.coefficients, [peer.intercept_, *peer.coef_], atol=1e-3)


def test_the_hermite_basis_is_orthonormal_and_has_the_papers_sizes():
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    mass = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    terms = np.asarray(jax.jit(hermite.basis, static_argnums=1)(grid, 4))
    np.testing.assert_allclose(terms * mass @ terms.T, np.eye(35), atol=1e-5)
    np.testing.assert_array_equal(hermite.position(hermite.variables(6, 4), 6), np.arange(210))
    assert [hermite.term_count(d, 3) for d in (15, 25, 120, 200)] == [816, 3276, 302621, 1373701]


def test_the_named_starts_are_the_papers(key):
    units = Units(np.zeros(6, np.float32), np.ones(6, np.float32), 0, 1)
    half, eye = 0.5**0.5, np.eye(2)
    doubled = np.block([[eye, 0 * eye], [0 * eye, half * eye], [0 * eye, half * eye]])
    np.testing.assert_allclose(
        _ldr._first_frame(key, "folding", 2, 2, units), np.tile(eye, (3, 1)) / 3**0.5
    )
    np.testing.assert_allclose(_ldr._first_frame(key, "folding", 4, 2, units), doubled)
    diagonal = np.asarray(_ldr._first_frame(key, "diagonal", 3, 2, units))
    np.testing.assert_allclose(diagonal[:, 2], [0, 0] + [0.5] * 4)
    frame = np.asarray(_ldr._first_frame(key, "random", 3, 2, units))
    np.testing.assert_allclose(frame.T @ frame, np.eye(3), atol=1e-6)


@pytest.mark.parametrize("start", ["folding", "diagonal", "random", np.ones((3, 1))])
def test_ldr_finds_a_hidden_direction(key, start):
    u = X @ np.array([2.0, -1.0, 2.0]) / 3
    proxy = proxies.ldr(rank=1, start=start)(key, rmjax.Sample(X, u + 0.3 * u**3))
    direction = np.asarray(proxy.directions)[:, 0] / np.linalg.norm(proxy.directions)
    np.testing.assert_allclose(np.abs(direction), np.array([2, 1, 2]) / 3, atol=1e-3)


def test_a_quadratic_warm_up_finds_the_frame(key):
    x = jax.random.normal(key, (500, 10))
    sample = rmjax.Sample(x, (x[:, 0] - x[:, 1]) ** 2 + x[:, 0] - x[:, 1])
    cold, warm = (proxies.ldr(rank=1, iterations=0, warm_up=n)(key, sample) for n in (0, 50))
    assert warm.report.loss < 1e-4 < 0.5 < cold.report.loss


def test_the_preconditioner_does_more_in_half_the_iterations(key):
    sample = rmjax.simulate(key, rmjax.problems.get("insurance-5"), 2_000, inputs="drivers")
    plain = proxies.ldr(rank=5, iterations=40)(key, sample)
    scaled = proxies.ldr(rank=5, iterations=20, precondition=True)(key, sample)
    assert scaled.report.loss < plain.report.loss


def random_rows():
    x, dydx = np.random.default_rng(0).normal(size=(2, 80, 4))
    return Rows(x, np.sin(x.sum(axis=1)), dydx, np.abs(x[:, 0]) / np.abs(x[:, 0]).sum())


@pytest.mark.parametrize(
    "weights", [Weights(1.0, None), Weights(0.5, np.linspace(0.1, 0.4, 4))], ids=["values", "both"]
)
def test_variable_projections_written_gradient_matches_differences(float64, quick_jit, weights):
    rows = random_rows()
    blocks = jax.tree.map(lambda x: x[None], rows._replace(x=rows.x.T, y=rows.y - rows.p @ rows.y))
    task = _ldr._FrameTask(blocks, weights, np.array(0.01), 3, False)
    at = quick_jit(lambda frame: _ldr._objective(frame, task)[1:3])
    frame, move = np.random.default_rng(1).normal(size=(2, 4, 2)) / 2
    difference = (float(at(frame + 1e-5 * move)[0]) - float(at(frame - 1e-5 * move)[0])) / 2e-5
    assert np.vdot(at(frame)[1], move) == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize("factors", [[(3, 5)], [(3, 2), (2, 5)]], ids=["whole", "factored"])
@pytest.mark.parametrize("skip", [False, True])
def test_the_networks_written_gradient_is_the_automatic_one(float64, quick_jit, skip, factors):
    rows, start = random_rows(), [np.zeros(shape) for shape in (*factors, 5, 5, 4)]
    blocks = jax.tree.map(lambda x: x[None], rows._replace(x=rows.x.T))
    task = _relu._ReluTask(start, blocks, Weights(1.0, None), skip, False)
    both = quick_jit(jax.grad(lambda point: _relu._objective(point, task)[1:3], has_aux=True))
    point = np.random.default_rng(1).normal(size=sum(x.size for x in start))
    np.testing.assert_allclose(*both(point), atol=1e-6)


@pytest.mark.parametrize("name", ["relu", "rounded"])
def test_fourier_integral_matches_bachelier_for_normal_drivers(name, quick_jit):
    def both(known):
        fourier = rmjax.fourier_conditional(fitted(name), known, lambda s: s**2 / 2)
        return fourier, rmjax.conditional(fitted(name), known)

    fitted(name)
    for known in (np.zeros(0), np.array([4.0]), PATH):
        np.testing.assert_allclose(*quick_jit(both)(known), rtol=2e-5)


def test_fourier_integral_for_skewed_drivers_with_a_mean(quick_jit):
    proxy, x = fitted("relu"), np.random.default_rng(0).exponential(size=(400_000, 3))
    x[:, 0] = 0.5
    fourier = functools.partial(
        rmjax.fourier_conditional, proxy, cumulant=lambda s: -jnp.log(1 - s)
    )
    assert_mean(float(quick_jit(fourier)(x[0, :1])), np.asarray(values(proxy, np.float32(x))))
    with pytest.raises(ValueError, match="smaller damping"):
        fourier(x[0, :1], damping=1.5)


def test_fits_state_their_concerns(key):
    with pytest.warns(rmjax.FitWarning, match=r"more coefficients \(4\) than samples \(3\)"):
        proxies.polynomial()(key, rmjax.Sample([10_000.0, 10_001.0, 10_002.0], [0, 1, 2]))
    with pytest.warns(rmjax.FitWarning, match="not converged after 2"):
        proxy = proxies.relu(width=12, iterations=2)(key, rmjax.Sample(*payoffs()))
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
