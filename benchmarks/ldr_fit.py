"""A cubic in 10 learned directions on insurance-40, on each of five samples of 5,000 rows.

Both sides work on the rows in float32 on every core, and solve for the coefficients at each frame.
Both begin at the folding start, and first turn the frame under a quadratic, which is cheap.
pymanopt runs conjugate gradients on the Stiefel manifold, for 100 iterations of each stage, with a
gradient written out in NumPy. rmjax takes as many iterations of the cubic as reach that mean loss:
once with plain L-BFGS, and once with its preconditioner.
"""

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, least_effort, use_devices

ROWS, INPUTS, RANK, FACTORS, ITERATIONS, SAMPLES = 5_000, 200, 10, 5, 100, 5
F = np.float32


def _sample(seed: int) -> rmjax.Sample:
    problem = rmjax.problems.get("insurance-40")
    return rmjax.simulate(jax.random.key(seed), problem, ROWS, inputs="drivers")


def _descend(x: np.ndarray, y: np.ndarray, degree: int, start: np.ndarray) -> Any:
    import pymanopt

    # A monomial is `degree` rows of [1, u].
    terms = np.array(list(itertools.combinations_with_replacement(range(RANK + 1), degree))).T
    manifold = pymanopt.manifolds.Stiefel(INPUTS, RANK)

    @functools.lru_cache(maxsize=2)
    def solve(frame: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        directions = np.frombuffer(frame).reshape(-1, RANK).astype(F)
        u = np.vstack([np.ones(len(x), F), (x @ directions).T])
        design = u[terms[0]]
        for factors in terms[1:]:
            design *= u[factors]
        coefficients = np.linalg.solve(design @ design.T, design @ y)  # NumPy sees the symmetry
        return u, coefficients, coefficients @ design - y

    @pymanopt.function.numpy(manifold)
    def cost(frame: np.ndarray) -> float:
        return float(np.mean(solve(frame.tobytes())[2] ** 2))

    @pymanopt.function.numpy(manifold)
    def gradient(frame: np.ndarray) -> np.ndarray:
        u, coefficients, misses = solve(frame.tobytes())
        tensor = np.zeros((RANK + 1,) * degree, F)
        tensor[tuple(terms)] = coefficients
        tensor = sum(np.moveaxis(tensor, axis, 0) for axis in range(degree))
        lower = u if degree == 2 else (u[:, None] * u[None]).reshape(-1, len(x))
        slopes = tensor[1:].reshape(RANK, -1) @ lower
        return 2 * ((slopes * misses) @ x).T.astype(float) / len(x)

    solver = pymanopt.optimizers.ConjugateGradient(max_iterations=ITERATIONS, verbosity=0)
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    return solver.run(problem, initial_point=start)


def peer(_: Records) -> Work:
    index = np.arange(INPUTS)
    start = np.eye(RANK)[np.where(index < FACTORS, index, FACTORS + index % FACTORS)]
    start /= np.linalg.norm(start, axis=0)

    def run(sample: rmjax.Sample) -> float:
        x, y = ((v - v.mean(axis=0)) / v.std(axis=0) for v in map(np.asarray, (sample.x, sample.y)))
        return _descend(x, y, 3, _descend(x, y, 2, start).point).cost

    return Work(run, lambda loss: {"loss": loss, "iterations": ITERATIONS}, SAMPLES, sample=_sample)


def _work(warm_up: int, precondition: bool, iterations: int) -> Work:
    options: dict[str, Any] = {"warm_up": warm_up, "precondition": precondition}
    fit = rmjax.proxies.ldr(rank=RANK, degree=3, iterations=iterations, tolerance=0, **options)
    # An iteration needs half of a Gram product, and two products with the rows.
    operations = sum(
        count * ROWS * (math.comb(RANK + degree, degree) ** 2 + 4 * INPUTS * RANK)
        for degree, count in {2: warm_up, 3: iterations}.items()
    )
    return Work(
        functools.partial(fit, jax.random.key(0)),
        lambda proxy: {"loss": proxy.report.loss, "iterations": iterations},
        SAMPLES,
        sample=_sample,
        needs={"operations": operations},
    )


def ours(warm_up: int, precondition: bool, efforts: range, earlier: Records) -> Work:
    work, iterations = functools.partial(_work, warm_up, precondition), ITERATIONS
    if "pymanopt" in earlier:
        iterations = least_effort(work, efforts, {"loss": earlier["pymanopt"]["figures"]["loss"]})
    use_devices()
    return work(iterations)


BASELINE = "rmjax, warm_up=20, precondition=True"
SIDES = {
    "pymanopt": peer,
    "rmjax, warm_up=100": functools.partial(ours, 100, False, range(20, 400, 10)),
    BASELINE: functools.partial(ours, 20, True, range(1, 100)),
}
PEERS, IN_TURN = {BASELINE: ("pymanopt",)}, True
