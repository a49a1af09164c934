import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rmjax.optimize import _least_squares as least_squares
from rmjax.optimize._lbfgs import STIEFEL, Iterate, minimise, orthonormalise


def objective(loss):
    return lambda x, data: Iterate(x, *jax.value_and_grad(loss)(x, data))


# With `bend` at 0 this is a parabola about 0, and at 1 it is Rosenbrock's valley about 1.
valley = objective(lambda x, bend: 100 * (x[1] - bend * x[0] ** 2) ** 2 + (bend - x[0]) ** 2)


@pytest.mark.parametrize("start", [0.0, 1e-19, 3.0])
def test_lbfgs_stays_finite_at_the_optimum(start):
    found = minimise(valley, jnp.float32([start, start]), jnp.float32(0), 100, 0.0)
    np.testing.assert_allclose(found.best.point, 0, atol=1e-6)
    assert found.converged


def test_lbfgs_solves_rosenbrock_and_admits_when_cut_short():
    whole, short = (
        minimise(valley, jnp.float32([-1.2, 1]), jnp.float32(1), limit, 1e-6) for limit in (100, 5)
    )
    np.testing.assert_allclose(whole.best.point, 1, atol=1e-3)
    assert (short.iterations, short.converged) == (5, False)


def test_the_stiefel_solver_finds_the_smallest_eigenvectors():
    root, start = np.split(np.random.default_rng(0).normal(size=(12, 15)), [12], axis=1)
    matrix = root @ root.T / 12
    trace = objective(lambda frame, matrix: jnp.trace(frame.T @ matrix @ frame))
    best = minimise(trace, jax.jit(orthonormalise)(start), matrix, 200, 1e-6, STIEFEL).best
    assert best.loss == pytest.approx(np.linalg.eigvalsh(matrix)[:3].sum(), abs=1e-5)
    np.testing.assert_allclose(
        np.asarray(best.point).T @ np.asarray(best.point), np.eye(3), atol=1e-5
    )


@jax.jit
def solved(system):
    return least_squares.solve(least_squares.compress(lambda block: block, system))


@pytest.mark.parametrize(
    ("rows", "terms", "twins"), [(2_000, 300, 0), (2_000, 300, 1), (20, 30, 0)]
)
def test_least_squares_agrees_with_numpy(monkeypatch, rows, terms, twins):
    monkeypatch.setattr(least_squares, "_BLOCK_NUMBERS", 1)
    system = np.random.default_rng(0).normal(size=(rows, terms + 1)).astype(np.float32) / rows**0.5
    system[:, :twins] = system[:, twins : 2 * twins]
    solution = solved(system)
    expected = np.linalg.lstsq(system[:, :-1].astype(float), system[:, -1], rcond=1e-6)[0]
    np.testing.assert_allclose(solution, expected, atol=1e-4)
