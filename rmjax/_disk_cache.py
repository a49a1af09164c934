"""Turning on JAX's cache of compiled code."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that later processes start sooner. It returns the folder.

    Fitting, selecting and verifying depend on shapes alone, so the cache also serves a model that
    it has never seen. This changes JAX's settings for the whole process.

    Args:
        folder: by default the command line's, `~/.cache/rmjax`.
    """
    path = _own_folder() if folder is None else Path(folder).expanduser()
    path.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks at its settings only once
    return path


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
