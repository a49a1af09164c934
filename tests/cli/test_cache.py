"""The cache of compiled code. Its settings hold for a whole process, so the test starts one."""

import os
import subprocess
import sys

SCRIPT = """
import os, pathlib, sys
import jax, numpy as np, rmjax
from rmjax.cli import _setup

home, events = pathlib.Path(sys.argv[1]), []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
_setup._CACHE_BYTES = 500_000


def hits_and_warnings():
    '''Three programs of one name, as the simulations of three models would be.'''
    events.clear()
    with _setup.noted_warnings() as warnings, _setup.using_jax():
        for size in (2, 3, 4):
            assert float(jax.jit(lambda x: (x * x).sum())(np.full(size, 2.0))) == 4 * size
    jax.clear_caches()
    return sum(name.endswith("cache_hits") for name in events), len(warnings)


assert hits_and_warnings() == (0, 0)
cut, emptied, _ = entries = sorted((home / "rmjax").iterdir())
cut.write_bytes(cut.read_bytes()[:100])
emptied.write_bytes(b"")
for name, read in ("old-cache", 0), ("read-lately-cache", 2**31), ("other", 0):
    (home / "rmjax" / name).write_bytes(bytes(300_000))
    os.utime(home / "rmjax" / name, (read, 0))

assert hits_and_warnings()[1] == 0
kept = {path.name for path in (home / "rmjax").iterdir() if path not in entries}
assert kept == {"read-lately-cache", "other"}, kept
assert hits_and_warnings() == (3, 0)

rmjax.keep_compiled(home / "chosen")  # even after JAX has started
jax.jit(lambda x: x * x)(3.0)
assert any("lambda" in path.name for path in (home / "chosen").iterdir())
"""


def test_damaged_entries_are_replaced_and_those_used_longest_ago_make_room(tmp_path):
    environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], env=environment, check=True)
