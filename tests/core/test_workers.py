"""A NumPy model on workers, which may hold another state than this process, or fail midway."""

import subprocess
import sys
import time

import numpy as np
import pytest

import rmjax

SCRIPT = """
import functools, importlib, multiprocessing, os, pathlib, time
from concurrent.futures import ProcessPoolExecutor
import numpy as np, terms

STRIKE, TERMS, CALLS, STARTED = 100.0, {"default": -2.5}, [], time.time()

class Fees:
    yearly = 0.0

class Rider:
    def pay(self, z):
        return self.benefit(z[:, 0]) + terms.bonus(z[:, 0], np.loadtxt("width.txt"))

    def benefit(self, x):
        return sum(abs(x - 1) < terms.WIDTH for _ in range(1))

def inner(prices, z, strike=None):
    CALLS.append(len(z))
    put = np.maximum((strike or STRIKE) - prices * np.exp(0.2 * z[:, 0] - 0.02), 0)
    return put + 50 * (z[:, 0] < TERMS["default"]) + Fees.yearly + Rider().pay(z)

if __name__ == "__main__":
    import jax, rmjax, warnings
    warnings.simplefilter("error", rmjax.FitWarning)

    def outcome(model):
        def losses(executor):
            outer = lambda z: 100 * np.exp(0.2 * z[:, 0] - 0.02)
            problem = rmjax.Problem.from_numpy(outer, model, 1, 1, executor=executor)
            return rmjax.simulate(jax.random.key(0), problem, 20_000).y.tolist()
        try:
            print(losses(pool) == losses(None))
        except (rmjax.ModelError, rmjax.FitWarning) as error:
            print(error)

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        outcome(inner)
        outcome(functools.partial(inner, strike=130.0))
        STRIKE = 130.0
        outcome(inner)
        STRIKE, TERMS["default"] = 100.0, -2.1
        outcome(inner)
        TERMS["default"], Fees.yearly = -2.5, 1.0
        outcome(inner)
        Fees.yearly, terms.WIDTH = 0.0, 3e-4  # which changes about three rows
        outcome(inner)
        terms.WIDTH = -1.0
        outcome(inner)
        terms.WIDTH = 0.0
        os.chdir("other")
        outcome(inner)
        os.chdir("..")
        np.__version__, version = "0.1", np.__version__
        outcome(inner)
        np.__version__, source = version, pathlib.Path(terms.__file__)
        source.write_text(source.read_text().replace("< width", "< width + 3e-4"))
        importlib.reload(terms)
        outcome(inner)
"""


def test_workers_that_miss_a_change_to_the_model_are_refused(tmp_path):
    (script := tmp_path / "model.py").write_text(SCRIPT)
    (tmp_path / "terms.py").write_text("WIDTH = 0.0\ndef bonus(x, width): return abs(x) < width")
    (tmp_path / "other").mkdir()
    (tmp_path / "width.txt").write_text("0"), (tmp_path / "other/width.txt").write_text("3e-4")
    lines = subprocess.check_output([sys.executable, script], text=True, cwd=tmp_path).splitlines()
    unchanged, passed, strike, rare, attribute, few, harmless, file, library, edited = lines
    assert unchanged == passed == "True"
    assert all("workers disagree with a local call" in x for x in (strike, rare, attribute, few))
    assert "STRIKE" in strike
    assert "TERMS" in rare
    assert "terms.WIDTH" in few
    assert "another terms.WIDTH, so every row was also run" in harmless
    assert "They have another file width.txt." in file
    assert "another np, " in library
    assert "They have another terms.bonus." in edited


def test_batches_under_way_on_dask_are_saved_when_another_fails(key, tmp_path):
    distributed = pytest.importorskip("distributed")

    def inner(states, z):
        if states[0] == 0:
            raise OSError("The licence has run out.")
        time.sleep(0.5)
        return states

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=4, processes=False, **local
        ) as cluster,
        cluster.get_client() as client,
    ):
        batches = {"executor": client.get_executor(), "folder": tmp_path, "batch_size": 10}
        problem = rmjax.Problem.from_numpy(
            lambda z: np.arange(1.0 * len(z)), inner, 1, 1, version=1, **batches
        )
        with pytest.raises(rmjax.ModelError, match="batch 1 of 4"):
            rmjax.simulate(key, problem, 40)
    saved = np.concatenate([np.load(path)["losses"] for path in tmp_path.glob("*.npz")] or [[]])
    assert sorted(saved) == list(range(10, 40))
