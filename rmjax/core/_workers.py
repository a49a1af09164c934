"""A user's function in other processes: how it gets there, and whether its globals did."""

import contextlib
import dataclasses
import functools
import hashlib
import operator
import pickle
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import Executor

from jaxtyping import PyTree

Function = Callable[..., PyTree]


@dataclasses.dataclass(frozen=True, repr=False)
class Portable:
    """A function that reaches other processes even if it is a lambda. They need no rmjax."""

    function: Function

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise answer a repeated call from memory, with an old error too."""
        return uuid.uuid4().hex

    def __reduce__(self) -> tuple[Function, tuple[object, ...]]:
        return self._packed

    @functools.cached_property
    def _packed(self) -> tuple[Function, tuple[object, ...]]:
        import cloudpickle

        interactive = not hasattr(sys.modules["__main__"], "__file__")
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            # A worker finds a function by its name, unless that is in a notebook.
            if b"__main__" not in pickle.dumps(self.function) or not interactive:
                return operator.getitem, ((self.function,), 0)
        try:
            return pickle.loads, (cloudpickle.dumps(self.function),)
        except Exception as error:
            raise pickle.PicklingError(
                f"inner cannot be sent to another process ({error}). Define it at the top of a"
                " module, and let it open there what it needs."
            ) from error


def changed_globals(function: Function, executor: Executor) -> list[str]:
    """The variables of a function's module that have another value on a worker than here.

    A counter or a cache differs too, so this is a reason to compare results, and no proof.
    """

    def digests(given: object) -> dict[str, bytes]:  # nested, so that a worker needs no rmjax
        plain = getattr(given, "func", given)  # of a partial function
        found = {}
        for name, value in getattr(plain, "__globals__", {}).items():
            if not name.startswith("__") and not isinstance(value, type(sys)):
                with contextlib.suppress(Exception):  # it holds a lock, a connection or the like
                    state = pickle.dumps(getattr(value, "__dict__", value))
                    found[name] = hashlib.sha256(state).digest()
        return found

    theirs = executor.submit(Portable(digests), Portable(function))
    own = digests(function)
    return [name for name, digest in theirs.result().items() if own.get(name, digest) != digest]
