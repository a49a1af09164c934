"""Digests of the code and the data that a Python function can reach.

A JAX function is identified by its trace. A NumPy function has none, so this is the next best.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_MOST_ENTRIES = 256  # a larger mapping or tuple gets one digest, as a list does
_DEEPEST = 32
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = str | bytes | int | float | complex | range | os.PathLike | np.generic | None
_WRAPPED = "__wrapped__", "pyfunc", "py_func"  # by functools, numpy.vectorize and Numba


def fingerprint(function: Any) -> dict[str, str]:
    """By the way to it, a digest of each function, number, text and array that this one reads.

    It follows closures, defaults, globals, attributes and containers. It does not look into files,
    nor into installed libraries, but for the floats and arrays that their objects hold directly.
    """
    return dict(_walk(function, "inner", {}, 0))


def digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype} {part.shape}".encode())
            part = repr(part.tolist()) if part.dtype.hasobject else part.tobytes()
        content = part if isinstance(part, bytes) else ascii(part).encode()
        total.update(b"%d " % len(content) + content)
    return total.hexdigest()[:32]


def _walk(root: Any, path: str, seen: dict[Any, Any], depth: int) -> Iterator[tuple[str, str]]:
    """Breadth first. What is reached in several ways is read once, and then named by the first."""
    queue: list[tuple[str, Any, tuple[str, ...]]] = [(path, root, ())]
    for place, value, names in queue:
        if isinstance(value, _PLAIN):
            yield place, digest(value)
            continue
        if (id(value), names) in seen:
            yield place, digest(seen[id(value), names][0])
            continue
        if not isinstance(value, tuple):  # whether equal tuples are one object is chance
            seen[id(value), names] = place, value
        own, parts = _parts(value, names)
        if isinstance(value, list | set | frozenset | types.CodeType) or len(parts) > _MOST_ENTRIES:
            for name, part in parts.items() if depth < _DEEPEST else ():
                plain = isinstance(part, _PLAIN)
                own += [part] if plain else _walk(part, f"{place}.{name}", seen, depth + 1)
            parts = {}
        yield place, digest(*own)
        if isinstance(value, types.FunctionType):
            names = tuple(sorted(set(_names(value.__code__))))
        for name, part in parts.items():
            queue.append((f"{place}.{name}", part, names if inspect.ismodule(part) else ()))


def _parts(value: Any, names: tuple[str, ...]) -> tuple[list[Any], Mapping[Any, Any]]:
    """What a value is by itself, and what it refers to. Of a module, only `names` are used."""
    kind = type(value)
    if isinstance(value, dict | types.MappingProxyType):
        entries = {repr(key): item for key, item in list(value.items())}
        return list(entries), entries
    if isinstance(value, list | tuple | set | frozenset):
        items = value if isinstance(value, list | tuple) else sorted(value, key=repr)
        return [len(items)], dict(enumerate(items))
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names], dict(enumerate(value.co_consts))
    if isinstance(value, types.FunctionType):
        return [value.__qualname__], _read_by(value)
    if isinstance(value, types.MethodType):
        return [], {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return [], {name: getattr(value, name) for name in ("func", "args", "keywords")}
    if isinstance(value, types.ModuleType):
        found = {} if _is_library(value) else vars(value)
        return [value.__name__], {name: found[name] for name in names if name in found}
    if isinstance(value, type):
        if _is_library(sys.modules.get(value.__module__)):
            return [value.__qualname__], {}
        own = {k: x for k, x in vars(value).items() if k[:2] != "__" or inspect.isfunction(x)}
        return [value.__qualname__], own | {"bases": value.__bases__}
    if isinstance(value, property | functools.cached_property):
        return [], {"function": value.fget if isinstance(value, property) else value.func}
    if isinstance(value, np.ndarray | jax.Array) or hasattr(kind, "to_numpy"):
        with contextlib.suppress(TypeError, ValueError):
            labels = [getattr(value, name) for name in ("index", "columns") if hasattr(kind, name)]
            return [np.asarray(x) for x in (value, *labels) if not callable(x)], {}
    attributes = dict(getattr(value, "__dict__", {})) | {
        name: getattr(value, name, None)
        for base in kind.__mro__
        for name, slot in vars(base).items()
        if inspect.ismemberdescriptor(slot) and name not in ("__dict__", "__weakref__")
    }
    if kind is types.SimpleNamespace or not _is_library(sys.modules.get(kind.__module__)):
        return [], attributes | {"class": kind}
    held = {
        k: x for k, x in attributes.items() if isinstance(x, float | np.ndarray) or k in _WRAPPED
    }
    printed = kind.__module__ in ("datetime", "decimal", "fractions", "builtins", "numpy")
    return [kind.__qualname__, repr(value).split(" at 0x")[0] if printed else None], held


def _read_by(function: types.FunctionType) -> dict[str, Any]:
    code, scope = function.__code__, function.__globals__
    found = {"code": code, "defaults": function.__defaults__, "keywords": function.__kwdefaults__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not bound yet
            found[f"({name})"] = cell.cell_contents
    if not code.co_filename.startswith(_LIBRARIES):
        found |= {f"[{name}]": scope[name] for name in sorted(set(_names(code))) if name in scope}
    return found


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_library(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file is None or file.startswith(_LIBRARIES)
