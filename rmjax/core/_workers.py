"""A user's function in other processes: how it gets there, and whether its globals did."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import io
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


def globals_read(function: Function, executor: Executor | None = None) -> dict[str, bytes]:
    """A digest of each global that a function can read, by its name, here or else on a worker.

    It follows the names in the code through helpers, modules and classes, but not into libraries.
    """

    def digests(given: object) -> dict[str, bytes]:  # nested, so that a worker needs no rmjax
        class Contents(pickle.Pickler):
            def persistent_id(self, x: object) -> object:
                """A script's module has another name on a worker, and a set another order."""
                if inspect.isclass(x) or inspect.isfunction(x):
                    return x.__qualname__
                return sorted(map(repr, x)) if isinstance(x, set | frozenset) else None

        found, seen, waiting = {}, set(), [("", given, frozenset[str]())]
        for name, held, words in waiting:
            value = getattr(held, "func", getattr(held, "__wrapped__", held))
            if code := getattr(value, "__code__", None):
                codes = [code] * ("-packages" not in code.co_filename)
                for part in codes:
                    codes += filter(inspect.iscode, part.co_consts)
                words = frozenset(word for part in codes for word in part.co_names)
                space, prefix = getattr(value, "__globals__", {}), ""
            else:
                with contextlib.suppress(Exception):  # it is a module, a lock or the like
                    Contents(buffer := io.BytesIO()).dump(value)
                    found[name] = hashlib.sha256(buffer.getvalue()).digest()
                owner = value if inspect.ismodule(value) or inspect.isclass(value) else type(value)
                space, prefix = vars(owner), f"{name}."
            if (id(value), words) not in seen:
                seen.add((id(value), words))
                is_whole = not (code or inspect.ismodule(value))  # methods call one another
                read = (
                    x for x in space if x in words or (is_whole and inspect.isfunction(space[x]))
                )
                waiting += [(prefix + x, space[x], words) for x in read]
        return {name: digest for name, digest in found.items() if name[:1].isidentifier()}

    if executor is None:
        return digests(function)
    return executor.submit(Portable(digests), Portable(function)).result()
