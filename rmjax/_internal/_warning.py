"""Warnings that point at the caller's own line."""

import sys
import warnings

_BETWEEN = {"rmjax", "jax", "equinox", "contextlib", "functools"}


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest frame that is neither rmjax's nor that of a library that it calls."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
