"""Settings for the tests and the docstrings' examples."""

import contextlib
import functools
import gc
import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling: optimise less, and share what is compiled between processes.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=1"
if version("jaxlib").startswith("0.10."):  # its older code generator compiles a third faster
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] += " --xla_llvm_disable_expensive_passes=true"
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="rmjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
# Many tests start Python again, and each would otherwise compile the libraries' source anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "1")
# On a core of its own, a worker's idle threads do not spin against the others'.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    _cores, _worker = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER"][2:])
    os.sched_setaffinity(0, [_cores[_worker % len(_cores)]])

import hypothesis
import jax
import pytest

from rmjax.cli import main

gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and few cycles
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """All the tests' compiled code would exceed Linux's limit on a process's memory mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def quick_jit():
    """`jax.jit` without the optimiser, for a whole method, which mostly compiles."""
    return functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """The command line, in an empty folder: from its arguments to (status, output, errors)."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["rmjax", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def compiled(caplog):
    """A context that gives the list of what was compiled in it."""

    @contextlib.contextmanager
    def watch():
        names = []
        caplog.clear()
        with jax.log_compiles():
            yield names
        names += [line.split()[1] for line in caplog.messages if line.startswith("Compiling")]

    return watch
