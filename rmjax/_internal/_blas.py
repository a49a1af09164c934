"""Linear algebra on the host that keeps its pace on shared cores."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.Lock()
_HOLDERS: list[Any] = []  # one entry for each block that is open, all of them the first one's limit


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's and SciPy's BLAS, which JAX also uses on a CPU, to the calling thread.

    Their threads spin while they wait for each other. If XLA or another process has the cores, each
    of many small calls then lasts until the system has given every thread a turn. The limit holds
    for the whole process, so wait for JAX's results before leaving it.
    """
    with _LOCK:
        _HOLDERS.append(_HOLDERS[0] if _HOLDERS else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:  # blocks on several threads may end in any order, so the last one restores
            limit = _HOLDERS.pop()
            if not _HOLDERS:
                limit.restore_original_limits()


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
