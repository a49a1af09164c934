"""Settings for the tests and the docstrings' examples."""

import contextlib
import functools
import gc
import os
import sys
import time
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling, so they optimise less, and share what is compiled on disk.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=1"
if version("jaxlib").startswith("0.10."):  # an option that is not known would end the process
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] += " --xla_llvm_disable_expensive_passes=true"
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    # Loops are still vectorised, but not unrolled, and LLVM chooses instructions the quick way.
    os.environ["XLA_FLAGS"] += (
        " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling,"
        "xla_cpu_disable_slp_vectorizer,-force-vector-interleave=1,"
        "-enable-epilogue-vectorization=false,-fast-isel=true,-enable-misched=false,-disable-lsr,"
        "-disable-cgp"
    )
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".pytest_cache" / "compiled")
)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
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

from rmjax.analysis import _runs
from rmjax.cli import main

gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and few cycles
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


_runs._MOST_MAPPINGS = 58_000  # Linux allows 65,530, and what is released must be traced again
_last_look = [time.monotonic()]


def pytest_sessionfinish():
    gc.freeze()  # searching all that was traced for cycles would delay the end by many seconds


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """All the tests' compiled code could exceed the limit on a process's memory mappings."""
    if time.monotonic() > _last_look[0] + 5:
        _runs._release_compiled_code()
        _last_look[0] = time.monotonic()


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
