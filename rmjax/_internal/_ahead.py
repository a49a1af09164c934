"""Steps on further threads: compiling a later one while an earlier one is at work."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ._steps import _WORKER, as_the_caller, spare_cores

_REHEARSED: set[int] = set()


def may_use_threads() -> bool:
    """Steps that are spread over several devices must start on all of them in the same order."""
    return jax.device_count() == 1


@contextlib.contextmanager
def rehearsed(run: Callable[..., Any], *arguments: PyTree) -> Iterator[None]:
    """Call `run(*arguments)` on another core during the block, so that its steps are compiled.

    The arguments need only the shapes and types of the later call, since the result is dropped. So
    is any error, which that call will meet again. Each function is rehearsed once for its shapes,
    and not at all under a transformation or on an accelerator.
    """
    if spare_cores() < 2 or (form := _form(run, arguments)) in _REHEARSED:
        yield
        return
    _REHEARSED.add(form)

    def rehearse() -> None:
        with contextlib.suppress(Exception):
            run(*arguments)

    thread = threading.Thread(target=as_the_caller(rehearse), name=_WORKER)
    thread.start()
    try:
        yield
    finally:
        thread.join()


def _form(run: Callable[..., Any], arguments: PyTree) -> int:
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return hash((run, structure, kinds))
