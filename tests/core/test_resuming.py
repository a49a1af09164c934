"""Batches that are kept in a folder."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special

import rmjax

# rmjax 0.3.0 wrote these in `released_losses`: one folder with version="put-1", one without a
# version, and one without a version for the strikes 1 and 2.
RELEASED = Path(__file__).parent / "released_batches"
SCRIPT = """
import os, sys
import jax, numpy as np, rmjax

calls = []

def inner(states, z):
    if __name__ == "__main__" and sum(calls) >= 1_000:
        os._exit(9)
    calls.append(len(z))
    return np.maximum(0.5 - states - z[:, 0], 0)

def shortfall(folder):
    kept = {"folder": folder, "version": 1, "batch_size": 50}
    problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1, **kept)
    return rmjax.estimate(jax.random.key(0), problem, budget=2_000, level=0.9).expected_shortfall

if __name__ == "__main__":
    shortfall(sys.argv[1])
"""


class Credit:
    """The loss is the state, and 100 on default. The first `hidden` rows do not show an edit."""

    def __init__(self, probability=0.01, hidden=0):
        self.probability, self.hidden, self.calls = probability, hidden, []

    def __call__(self, states, z):
        self.calls.append(len(z))
        probability = 0.01 if sum(self.calls) <= self.hidden else self.probability
        return states + 100 * (special.ndtr(z[:, 0]) < probability) + probability


def kept(model, folder, version=1):
    options = {"folder": folder, "version": version, "batch_size": 100}
    return rmjax.Problem.from_numpy(lambda z: z[:, 0], model, 1, 1, **options)


def losses(problem, seed=0):
    return rmjax.simulate(jax.random.key(seed), problem, 400).y.tolist()


def contents(folder):
    return sorted(path.read_bytes() for path in folder.rglob("*.npz"))


def test_a_killed_process_resumes_with_the_same_answer(tmp_path):
    (script := tmp_path / "model.py").write_text(SCRIPT)
    assert subprocess.run([sys.executable, script, tmp_path / "kept"]).returncode == 9
    model = runpy.run_path(str(script))
    resumed, paid = model["shortfall"](tmp_path / "kept"), sum(model["calls"])
    assert resumed == model["shortfall"](None)
    assert 950 <= paid <= 1_000 + 8 * 3  # eight rows are checked in each step that was kept


def test_a_folder_needs_a_version_before_anything_is_spent(tmp_path):
    with pytest.raises(ValueError, match=r'needs a version.* version="unversioned"'):
        kept(model := Credit(), tmp_path, None)
    with pytest.raises(ValueError, match="needs a version"):
        rmjax.Problem.from_scenarios([1.0], model, 1, batched=True, folder=tmp_path)
    with pytest.raises(TypeError, match="version must be"):
        kept(model, tmp_path, 1.5)
    assert model.calls == []


def test_what_is_paid_again(tmp_path, caplog):
    def paid(version, seed=0):
        found = losses(kept(model := Credit(), tmp_path, version), seed)
        assert found == losses(kept(Credit(), None), seed)
        return sum(model.calls)

    assert [paid("a"), paid("a")] == [400, 8]
    assert caplog.messages == [
        f"Reused 400 saved rows from {tmp_path}, and ran 0 rows. Checked the model's version, 'a',"
        " and the losses of 8 saved rows."
    ]
    first, second, *_ = tmp_path.iterdir()
    first.write_bytes(first.read_bytes()[:200]), second.write_bytes(b"")
    assert [paid("a"), paid("a", seed=1), paid(2), paid("2"), paid("a")] == [208, 400, 400, 8, 8]
    assert paid("unversioned") == 400


def test_an_edit_under_the_same_version_moves_batches_aside_and_deletes_none(tmp_path):
    losses(kept(Credit(), tmp_path))
    for probability in (0.02, 0.03):
        before = contents(tmp_path)
        with pytest.warns(rmjax.FitWarning, match="no longer gives their losses"):
            found = losses(kept(model := Credit(probability), tmp_path))
        assert (found, sum(model.calls)) == (losses(kept(Credit(probability), None)), 400)
        assert contents(tmp_path / "discarded") == before


def test_an_estimate_that_has_used_stale_rows_starts_again(key, tmp_path, caplog):
    def mean(model, folder=tmp_path):
        return rmjax.estimate(key, kept(model, folder), budget=2_000, level=0.9).mean

    old, saved = mean(Credit()), contents(tmp_path)
    with pytest.warns(rmjax.FitWarning, match="no longer gives their losses"):
        new = mean(Credit(0.02, hidden=8))  # the first check passes
    assert old + 0.5 < new == mean(Credit(0.02), None)
    assert contents(tmp_path / "discarded") == saved
    assert mean(again := Credit(0.02)) == new
    assert set(again.calls) == {8}
    first, second = caplog.messages
    assert first.startswith("Reused 0 ")
    assert second.startswith("Reused 1,984 ")
    assert "and ran 0 rows" in second


def test_a_composition_that_has_used_stale_rows_is_stopped(tmp_path):
    def simulate_twice(model, folder=tmp_path):
        problem = kept(model, folder)
        return [losses(problem, seed) for seed in (0, 1)]

    simulate_twice(Credit())
    with pytest.raises(rmjax.ModelError, match="400 saved rows were used"):
        simulate_twice(Credit(0.02, hidden=8))
    assert simulate_twice(Credit(0.02)) == simulate_twice(Credit(0.02), None)


def released_losses(folder, version, strike=1.0):
    def put(states, z):
        return np.maximum(strike - states - z[:, 0], 0)

    problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], put, 1, 1, folder=folder, version=version)
    return [float(problem.inner(np.float32(x), np.float32([0.25]))) for x in (-1, 0)]


@pytest.mark.parametrize("version", ["put-1", "unversioned"])
def test_released_folders_open_whole(tmp_path, caplog, version):
    folder = shutil.copytree(RELEASED / version, tmp_path / "kept")
    assert released_losses(folder, version) == [1.75, 0.75]
    assert [x[:14] for x in caplog.messages if "ran 0 rows" in x] == ["Reused 1 saved"] * 2
    assert contents(folder) == contents(RELEASED / version)
    assert released_losses(folder, "put-2", strike=2.0) == [2.75, 1.75]
    assert set(contents(folder)) > set(contents(RELEASED / version))


def test_released_batches_of_two_models_are_not_mixed(tmp_path):
    folder = shutil.copytree(RELEASED / "mixed", tmp_path / "kept")
    with pytest.raises(ValueError, match="more than one model"):
        released_losses(folder, "unversioned")


def test_batches_without_a_note_are_left_alone(tmp_path):
    losses(kept(Credit(), tmp_path, "unversioned"))
    for path in tmp_path.iterdir():  # as rmjax 0.2 wrote them
        np.savez(path, losses=np.zeros(100), model=np.frombuffer(b"{}", np.uint8))
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem(path.stem[:-8] + "00000000"))
    earlier = contents(tmp_path)
    assert losses(kept(Credit(), tmp_path, "unversioned")) == losses(kept(Credit(), None))
    assert [path.read_bytes() for path in tmp_path.glob("*-00000000.npz")] == earlier
