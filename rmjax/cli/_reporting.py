"""Warnings and versions, for commands that do without JAX too."""

import contextlib
import sys
import warnings
from collections.abc import Iterator

import rmjax


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Afterwards the list holds the warnings, which are printed."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield messages
        finally:
            messages += dict.fromkeys(str(warning.message) for warning in caught)
            for message in messages:
                print(f"Warning: {message}", file=sys.stderr)


def versions() -> dict[str, str]:
    from importlib.metadata import version

    own = {"rmjax": rmjax.__version__, "python": sys.version.split()[0]}
    return own | {package: version(package) for package in ("jax", "jaxlib", "equinox")}
