"""The cache of compiled code, which must serve a later process."""

import os
import subprocess
import sys

# Each attempt forgets what is in memory, and gives its hits in the cache and its warnings.
START = """
import pathlib, sys, warnings, jax, numpy as np, rmjax
from rmjax._internal._warnings import held_warnings
from rmjax.cli import _setup

events, chosen = [], pathlib.Path(sys.argv[1])
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
_setup._CACHE_BYTES = 500_000

def counted(doubts):
    hits = sum(name.endswith("cache_hits") for name in events)
    events.clear(), jax.clear_caches()
    return hits, len(doubts)

def command():
    with _setup.noted_warnings() as noted, _setup.using_jax():
        with held_warnings(UserWarning) as held:  # as in a cell of `rmjax compare`
            for size in (2, 3, 4):  # three programs of one name, as those of three models would be
                assert float(jax.jit(lambda x: (x * x).sum())(np.full(size, 2.0))) == 4 * size
    return counted(noted + held)

def script():
    with warnings.catch_warnings(record=True) as caught:
        rmjax.keep_compiled(chosen)
        assert jax.jit(lambda x: x * x)(3.0) == 9
    return counted(caught)
"""
FIRST = """
jax.numpy.ones(2) + 1  # JAX has started
chosen.mkdir(), chosen.chmod(0o777)
assert script() == (0, 1) and not list(chosen.iterdir())
chosen.chmod(0o700)
assert script() == (0, 0)
assert command() == (0, 0)
"""
LATER = """
assert command()[1] == 0
assert command() == (3, 0)
assert script()[0] > 0
for entry in chosen.iterdir():
    entry.write_bytes(entry.read_bytes()[:-9])
assert script() == (0, 0)
assert script()[0] > 0
"""


def run_process(script, home):
    environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(home)
    subprocess.run(
        [sys.executable, "-c", START + script, home / "chosen"], env=environment, check=True
    )


def test_a_private_cache_serves_a_later_process_and_is_mended_and_trimmed(tmp_path):
    run_process(FIRST, tmp_path)
    assert any("lambda" in path.name for path in (tmp_path / "chosen").iterdir())
    folder = tmp_path / "rmjax"
    cut, emptied, _ = entries = sorted(folder.iterdir())
    cut.write_bytes(cut.read_bytes()[:100])
    emptied.write_bytes(b"")
    for name, read in ("old-cache", 0), ("read-lately-cache", 2**31), ("other", 0):
        (folder / name).write_bytes(bytes(300_000))
        os.utime(folder / name, (read, 0))

    run_process(LATER, tmp_path)
    assert set(folder.iterdir()) == {*entries, folder / "read-lately-cache", folder / "other"}
