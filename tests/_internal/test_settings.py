"""The process's settings are obeyed, and are left as they were."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl

import rmjax
from rmjax._internal._blocks import one_blas_thread


def test_a_program_follows_the_setting_of_random_bits(key):
    def draw(key):
        return jax.random.normal(key, (3,))

    keys, found = jax.random.split(key, 4), []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            found.append(rmjax.batch_map(draw, keys))
            np.testing.assert_allclose(found[-1], jax.vmap(draw)(keys), rtol=1e-5)
    assert not np.allclose(*found)


@pytest.mark.slow
def test_estimates_on_two_threads_leave_blas_its_threads(monkeypatch):
    def estimate(seed):
        problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], lambda s, z: s + z[:, 0], 1, 1)
        return rmjax.estimate(jax.random.key(seed), problem, budget=2_000)

    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2), ThreadPoolExecutor(2) as pool:
        # Whether a limit outlives its call depends on a race, so none may be set at all.
        before, changes = blas.info(), []
        with monkeypatch.context() as patch:
            for library in blas.lib_controllers:
                patch.setattr(type(library), "set_num_threads", lambda _, n: changes.append(n))
            list(pool.map(estimate, range(4)))
        assert (blas.info(), changes) == (before, [])


def test_limits_on_blas_that_overlap_leave_it_as_it_was():
    with threadpoolctl.threadpool_limits(3, "blas"):
        before = threadpoolctl.threadpool_info()
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert all(
            x["num_threads"] == 1
            for x in threadpoolctl.threadpool_info()
            if x["user_api"] == "blas"
        )
        second.__exit__(None, None, None)
        assert threadpoolctl.threadpool_info() == before


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, rmjax
from rmjax.estimators.engine._learn import before_learning
from rmjax.estimators.engine._value import values_at

problem = rmjax.Problem.from_numpy(lambda z: z, lambda s, z: s.sum(1) + z[:, 0], 20, 1)
value = before_learning(problem, rmjax.engine.plan_for(problem)).guide.value
for _ in range(200):
    values_at(value, np.ones((64, 20), "float32"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It sets the process's affinity.")
def test_a_step_that_calls_numpy_does_not_hang_on_one_core():
    root = Path(rmjax.__file__).parents[1]
    subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=True, timeout=120, cwd=root)
