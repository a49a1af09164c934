"""A cubic in 10 learned directions on insurance-40, at 5,000 samples, from the folding start.

pymanopt runs conjugate gradients on the Stiefel manifold, with the coefficients solved for at each
frame as in rmjax, and with a gradient written out in NumPy. rmjax gets as many iterations, in
fives, as reach that loss: once by the same route, and once after 100 cheap iterations on a
quadratic.
"""

import functools
import itertools

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, use_devices

RANK, FACTORS, ITERATIONS = 10, 5, 100


def _sample() -> rmjax.Sample:
    return rmjax.simulate(
        jax.random.key(0), rmjax.problems.get("insurance-40"), 5_000, inputs="drivers"
    )


def peer(_: Records) -> Work:
    import pymanopt

    sample = _sample()
    x, y = (
        (v - v.mean(axis=0)) / v.std(axis=0)
        for v in (np.asarray(sample.x, float), np.asarray(sample.y, float))
    )
    # A monomial is three rows of [1, u].
    terms = np.array(list(itertools.combinations_with_replacement(range(RANK + 1), 3))).T
    manifold = pymanopt.manifolds.Stiefel(x.shape[1], RANK)

    @functools.lru_cache(maxsize=2)
    def solve(frame: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u = np.vstack([np.ones(len(x)), (x @ np.frombuffer(frame).reshape(-1, RANK)).T])
        design = u[terms[0]] * u[terms[1]] * u[terms[2]]
        coefficients = np.linalg.solve(design @ design.T, design @ y)
        return u, coefficients, coefficients @ design - y

    @pymanopt.function.numpy(manifold)
    def cost(frame: np.ndarray) -> float:
        return np.mean(solve(frame.tobytes())[2] ** 2)

    @pymanopt.function.numpy(manifold)
    def gradient(frame: np.ndarray) -> np.ndarray:
        u, coefficients, misses = solve(frame.tobytes())
        tensor = np.zeros((RANK + 1,) * 3)
        tensor[tuple(terms)] = coefficients
        tensor = tensor + tensor.transpose(1, 2, 0) + tensor.transpose(2, 0, 1)
        slopes = tensor[1:].reshape(RANK, -1) @ (u[:, None] * u[None]).reshape(-1, len(x))
        return 2 * ((slopes * misses) @ x).T / len(x)

    index = np.arange(x.shape[1])
    start = np.eye(RANK)[np.where(index < FACTORS, index, FACTORS + index % FACTORS)]
    start /= np.linalg.norm(start, axis=0)
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)

    def run() -> float:
        solver = pymanopt.optimizers.ConjugateGradient(max_iterations=ITERATIONS, verbosity=0)
        return solver.run(problem, initial_point=start).cost

    return Work(run, lambda loss: {"loss": loss, "iterations": ITERATIONS}, repeats=2)


def ours(warm_up: int, earlier: Records) -> Work:
    use_devices()
    sample, key = _sample(), jax.random.key(0)
    target = earlier["pymanopt"]["figures"]["loss"] if earlier else 0

    def run() -> rmjax.Proxy:
        return rmjax.proxies.ldr(
            rank=RANK, degree=3, iterations=iterations, tolerance=0, warm_up=warm_up
        )(key, sample)

    for iterations in range(5, 505, 5):  # noqa: B007
        if run().report.loss <= target:
            break
    jax.clear_caches()
    return Work(run, lambda proxy: {"loss": proxy.report.loss, "iterations": iterations})


BASELINE = "rmjax, warm_up=100"
SIDES = {
    "pymanopt": peer,
    "rmjax": functools.partial(ours, 0),
    BASELINE: functools.partial(ours, 100),
}
PEERS = {"rmjax": ("pymanopt",)}  # pymanopt has no warm start
