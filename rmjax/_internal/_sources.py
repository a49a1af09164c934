"""Whose code a file holds: the user's, or a library's."""

import os
import sysconfig

import jax

JAX = os.path.dirname(jax.__file__) + os.sep
_INSTALLED = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<frozen ",
)


def is_installed(file: str) -> bool:
    """Whether this is a part of Python, of rmjax or of an installed package."""
    return file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file


def line_of(file: str, line: int | None) -> str:
    return f"line {line} of {os.path.basename(file)}"
