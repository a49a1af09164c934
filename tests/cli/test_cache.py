"""The cache of compiled code, which must serve a later process."""

import os
import subprocess
import sys

# Three programs of one name, as the simulations of three models would be.
SCRIPT = """
import jax, numpy as np
from rmjax._internal._warnings import held_warnings
from rmjax.cli import _setup

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
_setup._CACHE_BYTES = 500_000
with _setup.noted_warnings() as warnings, _setup.using_jax():
    with held_warnings(UserWarning) as held:  # as in a cell of `rmjax compare`
        for size in (2, 3, 4):
            assert float(jax.jit(lambda x: (x * x).sum())(np.full(size, 2.0))) == 4 * size
print(sum(name.endswith("cache_hits") for name in events), len(warnings) + len(held))
"""


def printed_by(script, home):
    environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(home)
    command = [sys.executable, "-c", script, home / "chosen"]
    return tuple(map(int, subprocess.check_output(command, env=environment).split()))


def test_damaged_entries_are_replaced_and_those_used_longest_ago_make_room(tmp_path):
    assert printed_by(SCRIPT, tmp_path) == (0, 0)
    folder = tmp_path / "rmjax"
    cut, emptied, _ = entries = sorted(folder.iterdir())
    cut.write_bytes(cut.read_bytes()[:100])
    emptied.write_bytes(b"")
    for name, read in ("old-cache", 0), ("read-lately-cache", 2**31), ("other", 0):
        (folder / name).write_bytes(bytes(300_000))
        os.utime(folder / name, (read, 0))

    assert printed_by(SCRIPT, tmp_path)[1] == 0
    assert set(folder.iterdir()) == {*entries, folder / "read-lately-cache", folder / "other"}
    assert printed_by(SCRIPT, tmp_path) == (3, 0)


def test_one_line_keeps_compiled_code_even_after_jax_has_started(tmp_path):
    script = (
        "import sys, jax, rmjax; jax.numpy.ones(2) + 1; rmjax.keep_compiled(sys.argv[1]);"
        " jax.jit(lambda x: x * x)(3.0)"
    )
    printed_by(script, tmp_path)
    assert any("lambda" in path.name for path in (tmp_path / "chosen").iterdir())


KEEPING = """
import sys, warnings, jax, rmjax

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
with warnings.catch_warnings(record=True) as caught:
    rmjax.keep_compiled(sys.argv[1])
    assert jax.jit(lambda x: x * x)(3.0) == 9
print(sum(name.endswith("cache_hits") for name in events), len(caught))
"""


def test_a_script_s_cache_is_mended_and_is_not_used_if_others_can_write_to_it(tmp_path):
    assert printed_by(KEEPING, tmp_path) == (0, 0)
    assert printed_by(KEEPING, tmp_path)[0] > 0
    for entry in (tmp_path / "chosen").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert printed_by(KEEPING, tmp_path) == (0, 0)
    assert printed_by(KEEPING, tmp_path)[0] > 0
    (tmp_path / "chosen").chmod(0o777)
    assert printed_by(KEEPING, tmp_path) == (0, 1)
