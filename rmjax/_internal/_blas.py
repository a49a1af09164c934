"""Linear algebra on the host that keeps its pace on shared cores."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's and SciPy's BLAS, which JAX also uses on a CPU, to the calling thread.

    Their threads spin while they wait for each other. If XLA or another process has the cores, each
    of many small calls then lasts until the system has given every thread a turn. The limit holds
    for the whole process, so wait for JAX's results before leaving it.
    """
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
