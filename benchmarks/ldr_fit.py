"""A cubic in 10 learned directions on insurance-40, on each of five samples of 5,000 rows.

Both sides work on the rows in float32 on every core, and solve for the coefficients at each frame.
Both begin at the folding start, and first turn the frame under a quadratic, which is cheap.
pymanopt runs conjugate gradients on the Stiefel manifold, with a gradient written out in NumPy. Its
100 iterations of each stage set the loss to reach. The other sides take as many iterations of the
cubic as reach that mean loss. Each library runs once plainly, and once with rmjax's preconditioner
and a short first stage.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rmjax

from ._sides import Records, Work, least_effort, use_devices

ROWS, INPUTS, RANK, FACTORS, ITERATIONS, SAMPLES = 5_000, 200, 10, 5, 100, 5
DAMPING, F = 0.1, np.float32


def _sample(seed: int) -> rmjax.Sample:
    problem = rmjax.problems.get("insurance-40")
    return rmjax.simulate(jax.random.key(seed), problem, ROWS, inputs="drivers")


def _descend(
    x: np.ndarray, y: np.ndarray, precondition: bool, degree: int, iterations: int, start: Any
) -> Any:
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

    @functools.lru_cache(maxsize=1)
    def slopes_at(frame: bytes) -> tuple[np.ndarray, np.ndarray]:
        u, coefficients, misses = solve(frame)
        tensor = np.zeros((RANK + 1,) * degree, F)
        tensor[tuple(terms)] = coefficients
        tensor = sum(np.moveaxis(tensor, axis, 0) for axis in range(degree))
        lower = u if degree == 2 else (u[:, None] * u[None]).reshape(-1, len(x))
        return tensor[1:].reshape(RANK, -1) @ lower, misses

    @pymanopt.function.numpy(manifold)
    def gradient(frame: np.ndarray) -> np.ndarray:
        slopes, misses = slopes_at(frame.tobytes())
        return 2 * ((slopes * misses) @ x).T.astype(float) / len(x)

    def scaled(frame: np.ndarray, step: np.ndarray) -> np.ndarray:
        slopes, misses = slopes_at(frame.tobytes())
        moments = slopes @ slopes.T + DAMPING * (misses @ misses) * np.eye(RANK)
        return manifold.projection(frame, step @ np.linalg.inv(2 * moments / len(x)))

    solver = pymanopt.optimizers.ConjugateGradient(max_iterations=iterations, verbosity=0)
    problem = pymanopt.Problem(
        manifold, cost, euclidean_gradient=gradient, preconditioner=scaled if precondition else None
    )
    return solver.run(problem, initial_point=start)


def _peer(warm_up: int, precondition: bool, iterations: int) -> Work:
    index = np.arange(INPUTS)
    start = np.eye(RANK)[np.where(index < FACTORS, index, FACTORS + index % FACTORS)]
    start /= np.linalg.norm(start, axis=0)

    def run(sample: rmjax.Sample) -> float:
        x, y = ((v - v.mean(axis=0)) / v.std(axis=0) for v in map(np.asarray, (sample.x, sample.y)))
        descend = functools.partial(_descend, x, y, precondition)
        return descend(3, iterations, descend(2, warm_up, start).point).cost

    return Work(run, lambda loss: {"loss": loss, "iterations": iterations}, SAMPLES, sample=_sample)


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


def matched(work: Callable[[int], Work], efforts: range, earlier: Records) -> Work:
    iterations = ITERATIONS
    if "pymanopt" in earlier:
        iterations = least_effort(work, efforts, {"loss": earlier["pymanopt"]["figures"]["loss"]})
    use_devices()
    return work(iterations)


def _side(work: Callable[..., Work], warm_up: int, precondition: bool, efforts: range) -> Any:
    return functools.partial(matched, functools.partial(work, warm_up, precondition), efforts)


BASELINE = "rmjax, preconditioned"
SIDES = {
    "pymanopt": lambda _: _peer(ITERATIONS, False, ITERATIONS),
    "pymanopt, preconditioned": _side(_peer, 20, True, range(4, 200, 2)),
    "rmjax": _side(_work, ITERATIONS, False, range(60, 400, 20)),
    BASELINE: _side(_work, 20, True, range(4, 200, 2)),
}
PEERS, IN_TURN = {BASELINE: ("pymanopt", "pymanopt, preconditioned")}, True
