import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from rmjax.optimize import _least_squares as least_squares
from rmjax.optimize._lbfgs import minimise
from rmjax.optimize._manifolds import STIEFEL, orthonormalise
from rmjax.proxies._standard import standardise
from rmjax.proxies.closed_form import _hermite as hermite
from rmjax.proxies.closed_form import _ldr, _relu_loss

square = jax.value_and_grad(lambda x, _: jnp.sum(x**2))
rosenbrock = jax.value_and_grad(lambda x, _: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


@pytest.mark.parametrize("start", [0.0, 1e-19, 3.0])
def test_lbfgs_stays_finite_at_the_optimum(start):
    solution = minimise(square, jnp.array([start]), None, iterations=100, tolerance=0.0)
    assert abs(solution.point[0]) < 1e-6
    assert solution.converged


def test_lbfgs_solves_rosenbrock_and_admits_when_cut_short():
    start = jnp.array([-1.2, 1.0])
    solution = minimise(rosenbrock, start, None, iterations=100, tolerance=1e-6)
    np.testing.assert_allclose(solution.point, 1, atol=1e-3)
    short = minimise(rosenbrock, start, None, iterations=5, tolerance=1e-6)
    assert (short.iterations, short.converged) == (5, False)


def test_the_stiefel_solver_finds_the_smallest_eigenvectors(key):
    root = np.random.default_rng(0).normal(size=(12, 12))
    matrix = root @ root.T / 12
    trace = jax.value_and_grad(lambda frame, matrix: jnp.trace(frame.T @ matrix @ frame))
    start = orthonormalise(jax.random.normal(key, (12, 3)))
    frame, loss, *_ = minimise(
        trace, start, jnp.asarray(matrix), iterations=200, tolerance=1e-6, manifold=STIEFEL
    )
    assert loss == pytest.approx(np.linalg.eigvalsh(matrix)[:3].sum(), abs=1e-5)
    np.testing.assert_allclose(frame.T @ frame, np.eye(3), atol=1e-5)


@pytest.mark.parametrize(
    ("rows", "terms", "twins"), [(2_000, 300, 0), (2_000, 300, 1), (20, 30, 0)]
)
def test_least_squares_agrees_with_numpy(monkeypatch, rows, terms, twins):
    monkeypatch.setattr(least_squares, "_BLOCK_NUMBERS", 1)
    system = np.random.default_rng(0).normal(size=(rows, terms + 1)).astype(np.float32) / rows**0.5
    system[:, :twins] = system[:, twins : 2 * twins]
    solution = jax.jit(lambda s: least_squares.solve(least_squares.compress(lambda b: b, s)))(
        system
    )
    expected = np.linalg.lstsq(system[:, :-1].astype(float), system[:, -1], rcond=1e-6)[0]
    np.testing.assert_allclose(solution, expected, atol=1e-4)


def test_the_hermite_basis_is_orthonormal_and_has_the_papers_sizes():
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    mass = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    terms = np.asarray(jax.jit(hermite.basis, static_argnums=1)(grid, 4))
    np.testing.assert_allclose(terms * mass @ terms.T, np.eye(35), atol=1e-5)
    np.testing.assert_array_equal(hermite.position(hermite.variables(6, 4), 6), np.arange(210))
    assert [hermite.term_count(d, 3) for d in (15, 25, 120, 200)] == [816, 3276, 302621, 1373701]


def noisy_rows(key, with_slopes):
    x, dydx = jax.random.normal(key, (2, 80, 4))
    sample = rmjax.Sample(x, jnp.sin(x.sum(axis=1)), dydx, jnp.abs(x[:, 0]))
    seen = []

    def spy(key, sample):
        seen.append(standardise(sample))
        return rmjax.proxies.polynomial(degree=0)(key, sample)

    rmjax.proxies.differential(spy, derivatives=float(with_slopes))(key, sample)
    return seen[0][1:]


@pytest.mark.parametrize("variant", ["kinked", "no skip", "factored", "slopes"])
def test_the_networks_written_gradient(key, float64, variant):
    rows, weights = noisy_rows(key, variant == "slopes")
    shape = _relu_loss.Shape(4, 5, variant != "no skip", variant == "slopes", variant == "factored")
    point, blocks = _relu_loss.prepare(key, rows, shape)
    automatic = jax.grad(
        lambda point: _relu_loss.objective(point, (blocks, weights, shape)), has_aux=True
    )
    np.testing.assert_allclose(*jax.jit(automatic)(10 * point), atol=1e-6)


@pytest.mark.parametrize("with_slopes", [False, True])
def test_variable_projections_gradient_matches_differences(key, float64, with_slopes):
    rows, weights = noisy_rows(key, with_slopes)
    data = _ldr._blocks(rows, 10), weights, jnp.full(10, 0.01).at[0].set(0), 3
    objective = jax.jit(lambda frame: _ldr._objective(frame, data))
    frame, step = jax.random.normal(key, (2, 4, 2)) / 2
    difference = (objective(frame + 1e-5 * step)[0] - objective(frame - 1e-5 * step)[0]) / 2e-5
    assert jnp.sum(objective(frame)[1] * step) == pytest.approx(float(difference), rel=1e-5)


def test_the_preconditioner_does_more_in_half_the_iterations(key):
    sample = rmjax.simulate(key, rmjax.problems.get("insurance-5"), 2_000, inputs="drivers")
    plain = rmjax.proxies.ldr(rank=5, iterations=40)(key, sample)
    scaled = rmjax.proxies.ldr(rank=5, iterations=20, precondition=True)(key, sample)
    assert scaled.report.loss < plain.report.loss
