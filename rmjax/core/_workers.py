"""A user's function in other processes: how it gets there, and whether its globals did."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import io
import operator
import os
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


def globals_read(function: Function, pool: Executor | None, deep: bool = True) -> dict[str, str]:
    """A digest of each global, helper and file that a function names, here or else on a worker.

    It follows the names in the code through helpers, modules and classes. A library has only its
    version, and a helper's digest starts with the names that it uses, which is all unless `deep`.
    """

    def digests(given: object) -> dict[str, str]:  # nested, so that a worker needs no rmjax
        class Contents(pickle.Pickler):
            def persistent_id(self, x: object) -> object:
                """A script's module has another name on a worker, and a set another order."""
                if isinstance(x, str | os.PathLike) and "." in str(x) and os.path.isfile(x):
                    with open(x, "rb") as file:
                        found[f"file {x}"] = digest(file.read(2**26))
                if inspect.isclass(x) or inspect.isfunction(x) or inspect.ismodule(x):
                    home = sys.modules.get(str(getattr(x, "__module__", x.__name__)).split(".")[0])
                    return getattr(x, "__qualname__", ""), getattr(home, "__version__", "")
                if inspect.iscode(x):
                    return x.co_code, x.co_consts
                return sorted(map(repr, x)) if isinstance(x, set | frozenset) else None

        def digest(value: object) -> str:
            with contextlib.suppress(Exception):  # it ends at a lock or the like
                Contents(buffer := io.BytesIO()).dump(value if deep else None)
            return hashlib.sha256(buffer.getvalue()).hexdigest()

        found, seen, waiting = {}, set(), [("", given, frozenset[str]())]
        for name, held, words in waiting:
            value = inspect.unwrap(getattr(held, "func", held)) if callable(held) else held
            if code := getattr(value, "__code__", None) if callable(value) else None:
                is_standard = str(value.__module__).split(".")[0] in sys.stdlib_module_names
                codes = [] if is_standard or "-packages" in code.co_filename else [code]
                for part in codes:
                    codes += filter(inspect.iscode, part.co_consts)
                words = frozenset(word for part in codes for word in part.co_names)
                space, prefix = getattr(value, "__globals__", {}), ""
                found[name or "inner"] = f"{sorted(words)} {digest(code if codes else value)}"
                digest((held, getattr(value, "__defaults__", ())))  # for the files that these name
                waiting += [("", value.__self__, words)] if inspect.ismethod(value) else []
            else:
                found[name] = digest(value)
                owner = value if inspect.ismodule(value) or inspect.isclass(value) else type(value)
                space, prefix = vars(owner), f"{name or 'inner'}."
            if (id(value), words) not in seen:
                seen.add((id(value), words))
                whole = not (code or inspect.ismodule(value))  # methods call one another
                read = (x for x in space if x in words or (whole and inspect.isfunction(space[x])))
                waiting += [(prefix + x, space[x], words) for x in read]
        return {name: x for name, x in found.items() if name}

    if pool is None:
        return digests(function)
    return pool.submit(Portable(digests), Portable(function)).result()
