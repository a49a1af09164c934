"""What every command does before and after its work."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from importlib.metadata import version

import jax

import rmjax

from .._internal._steps import cores
from ._cache import kept_on_disk, repaired
from ._progress import show_progress

_MOST_DEVICES = 16


@contextlib.contextmanager
def working(float64: bool = False, *, on_threads: bool = False) -> Iterator[list[str]]:
    """Set JAX up and show progress. Afterwards the list holds the warnings, which are printed.

    Work that spreads itself `on_threads` keeps one device. Otherwise each core becomes one.
    """
    if float64:
        jax.config.update("jax_enable_x64", True)
    if not on_threads:
        _use_all_cores()
    messages: list[str] = []
    caught: list[str] = []

    def note(message: Warning | str, *_: object, **__: object) -> None:
        if not repaired(str(message)):
            caught.append(str(message))

    with kept_on_disk(), warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note
        try:
            # Whatever a user's file prints must not end up in the JSON.
            with show_progress(), contextlib.redirect_stdout(sys.stderr):
                yield messages
        finally:
            messages += dict.fromkeys(caught)
            for message in messages:
                print(f"Warning: {message}", file=sys.stderr)


def versions() -> dict[str, str]:
    own = {"rmjax": rmjax.__version__, "python": sys.version.split()[0]}
    return own | {package: version(package) for package in ("jax", "jaxlib", "equinox")}


def _use_all_cores() -> None:
    """Make each core a device, unless the user has chosen a number or JAX has started."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores(), _MOST_DEVICES))
