"""What every command does before and after its work."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import jax

import rmjax

from ._progress import show_progress

_MOST_DEVICES = 16


@contextlib.contextmanager
def working(float64: bool = False) -> Iterator[list[str]]:
    """Set JAX up and show progress. Afterwards the list holds the warnings, which are printed."""
    if float64:
        jax.config.update("jax_enable_x64", True)
    _use_all_cores()
    _keep_compiled_code()
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            # Whatever a user's file prints must not end up in the JSON.
            with show_progress(), contextlib.redirect_stdout(sys.stderr):
                yield messages
        finally:
            messages += dict.fromkeys(str(warning.message) for warning in caught)
            for message in messages:
                print(f"Warning: {message}", file=sys.stderr)


def versions() -> dict[str, str]:
    own = {"rmjax": rmjax.__version__, "python": sys.version.split()[0]}
    return own | {package: version(package) for package in ("jax", "jaxlib", "equinox")}


def _use_all_cores() -> None:
    """Make each core a device, unless the user has chosen a number or JAX has started."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores or 1, _MOST_DEVICES))


def _keep_compiled_code() -> None:
    """Use JAX's cache on disk, unless the user has set one or there is nowhere to put it."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rmjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
