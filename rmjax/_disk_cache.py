"""Turning on JAX's cache of compiled code, in a folder that is private and holds whole entries."""

import os
import stat
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ._internal._cache_entries import remove_damaged
from ._internal._warnings import warn


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that later processes start sooner. It returns the folder.

    Fitting, selecting and verifying depend on shapes alone, so the cache also serves a model that
    it has never seen. This changes JAX's settings for the whole process. Damaged entries are
    removed. Whoever can write to the folder could run code as you, so such a folder is not used:
    a warning says so, and the result is None.

    Args:
        folder: by default the command line's, `~/.cache/rmjax`.
    """
    path = _own_folder() if folder is None else Path(folder).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(path.stat()):
        warn(
            f"Compiled code is not kept in {path}, since other users can write to it. Choose a"
            " folder of your own, or empty this one and close it with chmod go-w."
        )
        return None
    remove_damaged(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks at its settings only once
    return path


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, whose modes say nothing of other users
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _own_folder() -> Path:
    message = "There is no writable cache folder in your home. Give keep_compiled one."
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rmjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        raise OSError(message) from error
    if not os.access(folder, os.W_OK):
        raise OSError(message)
    return folder
