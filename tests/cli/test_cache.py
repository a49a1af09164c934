"""The command line's cache of compiled code."""

import os
import subprocess
import sys

from rmjax.cli import _cache

# Three programs of one name, as the simulations of three models would be.
SCRIPT = """
import jax, numpy as np
from rmjax._internal._checks import held_warnings
from rmjax.cli import _cache
from rmjax.cli._setup import working

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
_cache.MOST_BYTES = 500_000
with working() as warnings:
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with held_warnings(UserWarning) as held:  # as in a cell of `rmjax compare`
        for size in (2, 3, 4):
            assert float(jax.jit(lambda x: (x * x).sum())(np.full(size, 2.0))) == 4 * size
print(sum(name.endswith("cache_hits") for name in events), len(warnings + held))
"""


def hits_and_warnings(home):
    environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(home)
    command = [sys.executable, "-c", SCRIPT]
    return tuple(map(int, subprocess.check_output(command, env=environment).split()))


def test_a_damaged_entry_is_replaced_by_the_next_run_and_old_ones_make_room(tmp_path):
    assert hits_and_warnings(tmp_path) == (0, 0)
    cut, emptied, _ = entries = sorted((tmp_path / "rmjax").iterdir())
    cut.write_bytes(cut.read_bytes()[:100])
    emptied.write_bytes(b"")
    old = tmp_path / "rmjax" / "jit_old-0-cache"
    old.write_bytes(bytes(500_000))
    os.utime(old, (0, 0))

    assert hits_and_warnings(tmp_path)[1] == 0
    assert sorted((tmp_path / "rmjax").iterdir()) == entries
    assert hits_and_warnings(tmp_path) == (3, 0)


def test_trimming_keeps_the_last_used_entries_and_other_files(tmp_path):
    for name, read, written in (
        ("a-cache", 9, 1),
        ("b-cache", 2, 2),
        ("c-cache", 3, 3),
        ("d", 0, 0),
    ):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (read, written))
    _cache.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "d"]


def test_one_line_keeps_compiled_code_even_after_jax_has_started(tmp_path):
    script = (
        "import sys, jax, rmjax; jax.numpy.ones(2) + 1; rmjax.keep_compiled(sys.argv[1]);"
        " jax.jit(lambda x: x * x)(3.0)"
    )
    environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    subprocess.run([sys.executable, "-c", script, tmp_path / "kept"], env=environment, check=True)
    assert any("lambda" in path.name for path in (tmp_path / "kept").iterdir())
