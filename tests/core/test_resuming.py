"""Batches that are kept in a folder."""

import functools
import runpy
import subprocess
import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest

import rmjax
from rmjax._internal._fingerprint import fingerprint

SCRIPT = """
import os, pathlib
import jax, numpy as np, rmjax

STRIKES, calls = {"put": 0.5, "names": {"a", "b", "c"}}, []

def inner(states, z):
    if sum(calls) >= int(os.environ.get("KILL_AFTER", 10**9)):
        os._exit(9)
    calls.append(len(z))
    return np.maximum(STRIKES["put"] - states - z[:, 0], 0)

def shortfall(folder):
    problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1, folder=folder, batch_size=50)
    return rmjax.estimate(jax.random.key(0), problem, budget=2_000, level=0.9).expected_shortfall

if __name__ == "__main__":
    shortfall(pathlib.Path(__file__).parent / "kept")
"""


def test_a_killed_process_resumes_with_the_same_answer(tmp_path, monkeypatch):
    (script := tmp_path / "model.py").write_text(SCRIPT)
    with monkeypatch.context() as patch:
        patch.setenv("KILL_AFTER", "1000")
        assert subprocess.run([sys.executable, script]).returncode == 9
    model = runpy.run_path(str(script))
    resumed, paid = model["shortfall"](tmp_path / "kept"), sum(model["calls"])
    assert resumed == model["shortfall"](None)
    assert 950 <= paid <= 1_000 + 8 * 3  # eight rows are checked in each step that was kept


def losses(folder, inner, seed=0):
    problem = rmjax.Problem.from_numpy(
        lambda z: z[:, 0], inner, 1, 1, folder=folder, batch_size=100
    )
    return rmjax.simulate(jax.random.key(seed), problem, 400).y.tolist()


def digital(states, z, edge):
    """Another edge changes few rows, and neither the least loss nor the greatest."""
    return states + 0.01 * (z[:, 0] > edge)


class Model:
    def __init__(self, edge):
        self.edge, self.rows = edge, 0

    def __call__(self, states, z):
        self.rows += len(z)
        return digital(states, z, self.edge)


def with_globals(source, **names):
    exec(source, names)
    return names["inner"]


def in_module(edge):
    module = types.ModuleType("settings")
    module.__file__, module.EDGE = "settings.py", edge
    return lambda s, z: digital(s, z, module.EDGE)


def reading(make, read):
    return lambda edge: (lambda held: lambda s, z: digital(s, z, read(held)))(make(edge))


FORMS = {
    "closure": lambda edge: lambda s, z: digital(s, z, edge),
    "default": lambda edge: lambda s, z, edge=edge: digital(s, z, edge),
    "partial": lambda edge: functools.partial(digital, edge=edge),
    "attribute": Model,
    "method": lambda edge: Model(edge).__call__,
    "global": lambda edge: with_globals("inner = lambda s, z: f(s, z, K)", f=digital, K=edge),
    "helper": lambda edge: with_globals(
        f"import functools\n@functools.cache\ndef k(): return {edge}\n"
        "inner = lambda s, z: f(s, z, k())",
        f=digital,
    ),
    "module": in_module,
    "dictionary": reading(lambda edge: {"a": [{"b": edge}]}, lambda x: x["a"][0]["b"]),
    "array": reading(lambda edge: np.insert(np.zeros(5_000), 2_500, edge), np.max),
    "frame": reading(lambda edge: pd.DataFrame({"a": ["b"], "k": [edge]}), lambda x: x.k[0]),
}


@pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)
def test_another_model_gets_its_own_batches(tmp_path, make):
    assert fingerprint(make(2.0)) == fingerprint(make(2.0))
    first, second = losses(tmp_path, make(2.0)), losses(tmp_path, make(2.3))
    assert second == losses(None, make(2.3))
    assert 0 < np.not_equal(first, second).sum() < 10


def test_what_is_paid_again(tmp_path):
    def paid(edge=2.0, seed=0):
        model = Model(edge)
        model.rows = start = len(list(tmp_path.iterdir()))  # a counter is no part of the model
        assert losses(tmp_path, model, seed) == losses(None, Model(edge), seed)
        return model.rows - start

    assert [paid(), paid()] == [400, 8]
    first, second, *_ = tmp_path.iterdir()
    first.write_bytes(first.read_bytes()[:200]), second.write_bytes(b"")
    assert [paid(), paid(seed=1), paid(edge=2.3), paid()] == [208, 400, 400, 8]


def test_a_change_in_a_file_shows_in_the_checked_rows(tmp_path):
    file, rows = tmp_path / "strike.txt", []

    def inner(states, z):
        rows.append(len(z))
        return np.maximum(states - float(file.read_text()), 0)

    file.write_text("1.0")
    losses(tmp_path / "kept", inner)
    file.write_text("1.1")
    with pytest.warns(rmjax.FitWarning, match="no longer gives their losses"):
        found = losses(tmp_path / "kept", inner)
    assert sum(rows) == 800
    assert found == losses(None, inner)


def test_objects_that_refer_to_each_other():
    def ring(last):
        nodes = [Model(edge) for edge in (*range(40), last)]
        for node in nodes:
            node.others = list(nodes)
        return nodes[0]

    assert fingerprint(ring(1)) == fingerprint(ring(1)) != fingerprint(ring(2))
