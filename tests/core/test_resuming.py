"""Batches that are kept in a folder."""

import argparse
import collections
import dataclasses
import enum
import functools
import importlib
import io
import json
import os
import runpy
import sqlite3
import subprocess
import sys
import types
import typing
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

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
    kept = {"folder": folder, "version": 1, "batch_size": 50}
    problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1, **kept)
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


def losses(folder, inner, seed=0, **options):
    problem = rmjax.Problem.from_numpy(
        lambda z: z[:, 0], inner, 1, 1, folder=folder, batch_size=100, **options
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


def module_with(edge):
    module = types.ModuleType("settings")
    module.__file__, module.EDGE = "settings.py", edge
    return module


def edge_of(settings):
    return settings.EDGE


def made_by(source):
    """The edge is a literal in the source of `held`."""
    names = {"__name__": __name__, "typing": typing, "dataclasses": dataclasses, "enum": enum}
    return lambda edge: with_globals(source.format(edge) + "\ninner = held", **names)


def with_attribute(edge):
    def function():
        return function.edge

    function.edge = edge
    return function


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
    "module": reading(module_with, lambda x: x.EDGE),
    "module as an argument": reading(module_with, lambda x: edge_of(x)),
    "computed name": reading(module_with, lambda x: getattr(x, "edge".upper())),
    "distribution": reading(stats.norm, lambda x: x.mean()),
    "interpolator": reading(lambda x: interpolate.CubicSpline([0, 1], [x, x]), lambda x: x(0)),
    "namespace": reading(lambda x: argparse.Namespace(k=round(10 * x)), lambda x: x.k / 10),
    "date": reading(lambda x: pd.Timestamp(2030, 1, round(10 * x)), lambda x: x.day / 10),
    "index": reading(lambda edge: pd.Series([1], [edge]), lambda x: x.index[0]),
    "deque": reading(lambda edge: collections.deque([edge]), lambda x: x[0]),
    "factory": reading(lambda x: collections.defaultdict(lambda: x), lambda x: x[0]),
    "mask": reading(lambda x: np.ma.masked_greater([2.0, 2.3], x), lambda x: x.max()),
    "function's attribute": reading(with_attribute, lambda x: x()),
    "named tuple's method": reading(
        made_by("class A(typing.NamedTuple):\n b: int\n def k(self): return {}\nheld = A(1)"),
        lambda x: x.k(),
    ),
    "dataclass's static method": reading(
        made_by("@dataclasses.dataclass\nclass A:\n k = staticmethod(lambda: {})\nheld = A()"),
        lambda x: x.k(),
    ),
    "enumeration": reading(made_by("class held(enum.Enum): K = {}"), lambda x: x.K.value),
    "dictionary": reading(lambda edge: {"a": [{"b": edge}]}, lambda x: x["a"][0]["b"]),
    "array": reading(lambda edge: np.insert(np.zeros(5_000), 2_500, edge), np.max),
    "record": reading(
        lambda x: np.array([(np.insert(np.zeros(2_000), 999, x),)], [("k", float, 2_001)])[0],
        lambda x: x["k"].max(),
    ),
    "frame": reading(lambda edge: pd.DataFrame({"a": ["b"], "k": [edge]}), lambda x: x.k[0]),
}


@pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)
def test_another_model_gets_its_own_batches(tmp_path, make):
    assert fingerprint(make(2.0)) == fingerprint(make(2.0))
    assert fingerprint(make(2.0)).unseen == []
    first, second = losses(tmp_path, make(2.0)), losses(tmp_path, make(2.3))
    assert second == losses(None, make(2.3))
    assert 0 < np.not_equal(first, second).sum() < 10
    assert_never_stale(tmp_path, make)


def assert_never_stale(folder, make):
    before = [losses(folder, make(2.0), seed) for seed in range(10)]
    edited = make(2.3)
    for seed, old in enumerate(before):
        assert old != losses(folder, edited, seed) == losses(None, Model(2.3), seed)


def by_import():
    import edges.settings

    return edges.settings.EDGE


def by_query():
    return sqlite3.connect("edge.db").execute("pragma user_version").fetchone()[0] / 10


OUTSIDE = {
    "file": lambda: float(Path("edge.txt").read_text()),
    "numpy's reader": functools.partial(np.loadtxt, "edge.txt"),
    "pandas's reader": lambda: pd.read_csv("edge.txt", header=None)[0][0],
    "environment": lambda: json.loads(os.environ["EDGE"]),
    "database": by_query,
    "import": by_import,
    "import by name": lambda: importlib.import_module("edges.settings").EDGE,
}


@pytest.fixture
def set_edge(tmp_path, monkeypatch):
    """Change the edge everywhere outside the model. `edges` is a folder with no `__init__.py`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("edges").mkdir(), Path("edges/settings.py").touch()

    def set_edge(edge):
        Path("edge.txt").write_text(str(edge))
        monkeypatch.setenv("EDGE", str(edge))
        sqlite3.connect("edge.db").execute(f"pragma user_version = {round(10 * edge)}")
        importlib.import_module("edges.settings").EDGE = edge

    yield set_edge
    del sys.modules["edges"], sys.modules["edges.settings"]


@pytest.mark.parametrize("read", OUTSIDE.values(), ids=OUTSIDE)
def test_what_cannot_be_seen_counts_as_changed(set_edge, read):
    def make(edge):
        set_edge(edge)
        return lambda s, z: digital(s, z, read())

    with pytest.warns(rmjax.FitWarning, match="cannot see a change in .* version="):
        assert_never_stale("kept", make)


def test_a_folder_without_an_init_file_is_seen_into(set_edge):
    def make(edge):
        set_edge(edge)
        package = sys.modules["edges"]
        return lambda s, z: digital(s, z, package.settings.EDGE)

    assert fingerprint(make(2.0)).unseen == []
    assert_never_stale("kept", make)


def test_a_setting_that_the_first_call_fills_in_may_be_edited(tmp_path):
    class Lazy(Model):
        def __call__(self, states, z):
            self.edge = self.edge or 2.0
            return digital(states, z, self.edge)

    assert_never_stale(tmp_path, lambda edge: Lazy(None if edge == 2.0 else edge))


def test_a_named_version_decides(tmp_path, caplog):
    def paid(version, note):
        rows = []
        inner = lambda s, z: rows.append(len(z)) or s + len(note) * os.getpid() * 0  # noqa: E731
        with warnings.catch_warnings(action="error", category=rmjax.FitWarning):
            losses(tmp_path, inner, version=version)
        return sum(rows)

    assert [paid("a", "first"), paid("a", "reworded")] == [400, 8]
    assert caplog.messages == [
        f"Reused 400 saved rows from {tmp_path}, and ran 0 rows. Checked the model's version, 'a',"
        " and the losses of 8 saved rows."
    ]
    assert [paid(2, "first"), paid("2", "first"), paid("a", "first")] == [400, 8, 8]
    with pytest.raises(TypeError, match="version must be"):
        paid(1.5, "")


class Credit:
    """The loss is the state, and 100 on default. `hidden` rows give their earlier losses."""

    def __init__(self, probability):
        self.probability, self.calls, self.hidden = probability, [], 0

    def __call__(self, states, z):
        self.calls.append(len(z))
        is_hidden = sum(self.calls) <= self.hidden
        defaults = special.ndtr(z[:, 0]) < (0.01 if is_hidden else self.probability)
        return states + 100 * defaults + 1e-3 * (self.probability > 0.01 and not is_hidden)


def test_a_late_failure_discards_the_batches_that_were_read_before_it(key, tmp_path, caplog):
    def mean(model, folder=tmp_path):
        kept = {"folder": folder, "version": 1, "batch_size": 50}
        problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], model, 1, 1, **kept)
        return rmjax.estimate(key, problem, budget=2_000, level=0.9).mean

    old, edited = mean(Credit(0.01)), Credit(0.02)
    saved, edited.hidden = {path.name for path in tmp_path.iterdir()}, 8  # one check passes
    with pytest.warns(rmjax.FitWarning, match="no longer gives their losses"):
        new = mean(edited)
    assert old + 0.5 < new == mean(Credit(0.02), None)
    assert {path.name for path in (tmp_path / "discarded").iterdir()} == saved
    assert mean(again := Credit(0.02)) == new
    assert set(again.calls) == {8}
    reports = [message.split(" saved")[0] for message in caplog.messages]
    assert reports == ["Reused 0", "Reused 1,984"]


def test_a_composition_that_has_used_stale_rows_is_stopped(tmp_path):
    def simulate_twice(model):
        problem = rmjax.Problem.from_numpy(
            lambda z: z[:, 0], model, 1, 1, folder=tmp_path, version=1
        )
        return [rmjax.simulate(jax.random.key(seed), problem, 400).y.tolist() for seed in (0, 1)]

    simulate_twice(Credit(0.01))
    (edited := Credit(0.02)).hidden = 8
    with pytest.raises(rmjax.ModelError, match="400 saved rows were used"):
        simulate_twice(edited)
    assert simulate_twice(edited) == [losses(None, Credit(0.02), seed) for seed in (0, 1)]


def test_batches_with_an_earlier_form_of_note_are_left_alone(tmp_path):
    losses(tmp_path, Credit(0.01), version=1)
    for path in list(tmp_path.iterdir()):
        earlier = path.with_name(path.name.split("-")[0] + "-00000000.npz")
        np.savez(earlier, losses=np.zeros(100), model=np.frombuffer(b"{}", np.uint8))
    files = {path: path.read_bytes() for path in tmp_path.glob("*-00000000.npz")}
    assert losses(tmp_path, Credit(0.02), version=1) == losses(None, Credit(0.02))
    assert len(files) == 4
    assert files == {path: path.read_bytes() for path in files}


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
    losses(tmp_path / "kept", inner, version="a")
    file.write_text("1.1")
    with pytest.warns(rmjax.FitWarning, match="no longer gives their losses"):
        found = losses(tmp_path / "kept", inner, version="a")
    assert sum(rows) == 800
    assert found == losses(None, inner)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: io.StringIO(str(x)),
        lambda x: pd.Series([x]).loc,
        lambda x: pd.DataFrame({"a": [1], "k": [x]}).groupby("a"),
        lambda x: with_globals("inner = lambda frame: frame.query('a > @K')", K=x),
    ],
)
def test_an_edit_is_seen_or_else_said_to_be_unseen(make):
    before, after = fingerprint(make(2.0)), fingerprint(make(2.3))
    assert before.digests != after.digests or after.unseen


def test_objects_that_refer_to_each_other():
    def ring(last):
        nodes = [Model(edge) for edge in (*range(40), last)]
        for node in nodes:
            node.others = list(nodes)
        return nodes[0]

    assert fingerprint(ring(1)) == fingerprint(ring(1)) != fingerprint(ring(2))
