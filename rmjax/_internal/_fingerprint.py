"""Digests of the code and the data that a Python function can reach.

A JAX function is identified by its trace. A NumPy function has none, so this is the next best. No
walk over objects sees everything, so it also lists what it met and could not see into.
"""

import collections
import contextlib
import dis
import functools
import hashlib
import importlib.machinery
import inspect
import pathlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ._sources import is_installed

_MOST_ENTRIES = 256  # a larger container gets one digest
_DEEPEST = 32
_PLAIN = {str, bytes, int, bool, float, complex, range, slice, type(None), type(...)}
_WRAPPED = "__wrapped__", "pyfunc", "py_func"  # by functools, numpy.vectorize and Numba
_BOOKKEEPING = "_abc_impl", "__dict__", "__weakref__", "__orig_bases__", "__slotnames__"
_DESCRIPTORS = (
    types.MemberDescriptorType
    | types.GetSetDescriptorType
    | types.MethodDescriptorType
    | types.WrapperDescriptorType
)

# Libraries whose results follow from their arguments, but for the functions in `_READERS`.
_CALCULATORS = frozenset(
    """abc argparse array bisect builtins calendar cmath collections contextlib copy copyreg
    dataclasses datetime decimal enum equinox fractions functools heapq itertools jax jaxlib logging
    math numba numbers numpy operator pandas pathlib random re reprlib rmjax scipy statistics string
    struct time types typing warnings""".split()  # noqa: SIM905
)
# Functions that look outside the process, or at what no code names.
_READERS = frozenset(
    """DataSource ExcelFile FortranFile HDFStore __globals__ __import__ __subclasses__ eval exec
    exists fromfile fromregex genfromtxt getcontext glob globals hb_read input is_dir is_file
    iterdir load load_npz loadarff loadmat loadtxt memmap mmread netcdf_file now open open_memmap
    parse_args parse_known_args query read readsav rglob stat today""".split()  # noqa: SIM905
)
_REFLECTION = frozenset({"getattr", "vars", "__dict__", "attrgetter", "methodcaller"})


class Fingerprint(NamedTuple):
    """By the way to it, the type and a digest of each thing that was seen; and what was not."""

    digests: dict[str, str]
    unseen: list[str]


def fingerprint(function: Any) -> Fingerprint:
    """All that a function reads through closures, defaults, globals, attributes and containers."""
    walk = _Walk()
    digests = dict(walk.digests(function, "inner", 0))
    while reached := walk.reached_in_modules():
        for place, value in reached.items():
            digests.update(walk.digests(value, place, 0))
    return Fingerprint(digests, list(dict.fromkeys(walk.unseen)))


def digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype} {part.shape}".encode())
            part = part.tobytes()
        content = part if isinstance(part, bytes) else ascii(part).encode()
        total.update(b"%d " % len(content) + content)
    return total.hexdigest()[:32]


class _Walk:
    """Of a user's module, it reads whatever any of the user's functions on the way may name."""

    def __init__(self) -> None:
        self.unseen: list[str] = []
        self._seen: dict[int, tuple[str, Any]] = {}
        self._names = {"__getattr__"}
        self._unread: list[tuple[str, dict[str, Any]]] = []

    def digests(self, root: Any, path: str, depth: int) -> Iterator[tuple[str, str]]:
        """Breadth first. What is reached in several ways is read once, and named by the first."""
        queue = [(path, root)]
        for place, value in queue:
            own, parts = self._first_visit(value, place)
            if isinstance(value, set | frozenset | types.CodeType) or len(parts) > _MOST_ENTRIES:
                if depth >= _DEEPEST:
                    self.unseen.append("containers that are nested too deeply")
                for name, part in parts.items() if depth < _DEEPEST else ():
                    plain = type(part) in _PLAIN
                    own += [part] if plain else self.digests(part, f"{place}.{name}", depth + 1)
                parts = {}
            yield place, f"{type(value).__name__} {digest(*own)}"
            queue += [(f"{place}.{name}", part) for name, part in parts.items()]

    def reached_in_modules(self) -> dict[str, Any]:
        """The parts of modules that have come within reach since the last call."""
        every = not _REFLECTION.isdisjoint(self._names)
        return {
            f"{place}.{name}": unread.pop(name)
            for place, unread in self._unread
            for name in sorted(unread)
            if name in self._names or (every and name[:2] != "__")
        }

    def _first_visit(self, value: Any, place: str) -> tuple[list[Any], Mapping[Any, Any]]:
        if isinstance(value, np.void):  # a record, which would be printed only in part
            value = np.asarray(value)
        if type(value) in _PLAIN or isinstance(value, np.generic | np.dtype):
            return [value], {}
        if id(value) in self._seen:
            return [self._seen[id(value)][0]], {}
        if type(value) is not tuple:  # whether equal tuples are one object is chance
            self._seen[id(value)] = place, value
        if isinstance(value, types.ModuleType) and not self._is_library(vars(value)):
            self._unread.append((place, dict(vars(value))))
            return [], {}
        try:
            return self._parts(value)
        except Exception:  # each library has its own way to refuse
            self.unseen.append(f"an object of the class {type(value).__qualname__}")
            return [], {}

    def _parts(self, value: Any) -> tuple[list[Any], Mapping[Any, Any]]:
        """What a value is by itself, and what it refers to."""
        kind = type(value)
        if kind in (dict, types.MappingProxyType):
            pairs = list(value.items())
            if all(type(key) in _PLAIN for key, _ in pairs):
                return [key for key, _ in pairs], {repr(key): item for key, item in pairs}
            return [len(pairs)], dict(enumerate(pairs))
        if kind in (list, tuple, set, frozenset):
            items = value if kind in (list, tuple) else sorted(value, key=repr)
            return [len(items)], dict(enumerate(items))
        if kind is np.ndarray and value.dtype.hasobject:
            return [value.shape], dict(enumerate(value.ravel().tolist()))
        if kind is np.ndarray or isinstance(value, jax.Array):
            with contextlib.suppress(TypeError):
                return [np.asarray(value)], {}
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names], dict(enumerate(value.co_consts))
        if isinstance(value, types.ModuleType):
            return [value.__name__, _version(value.__name__)], {}
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.MethodType):
            return [], {"function": value.__func__, "self": value.__self__}
        if isinstance(value, types.BuiltinFunctionType):
            self._note_readers([value.__name__])
            return [value.__name__], {"self": value.__self__}
        if isinstance(value, _DESCRIPTORS):
            return [value.__qualname__], {}
        if isinstance(value, staticmethod | classmethod):
            return [], {"function": value.__func__}
        if isinstance(value, property | functools.cached_property):
            return [], {"function": value.fget if isinstance(value, property) else value.func}
        if isinstance(value, type):
            if self._is_library(_namespace_of(value)):
                self._note_readers([value.__name__])
                return [value.__qualname__, _version(value.__module__)], {}
            own = {k: x for k, x in vars(value).items() if k[:2] != "__" or callable(x)}
            own = {k: x for k, x in own.items() if k not in _BOOKKEEPING}
            return [value.__qualname__], own | {"bases": value.__bases__, "class": kind}
        said, parts = self._object_parts(value)
        return said, {**parts, "class": kind}

    def _function_parts(self, function: Any) -> tuple[list[Any], dict[str, Any]]:
        code, scope = function.__code__, function.__globals__
        found = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # it is not bound yet
                found[f"({name})"] = cell.cell_contents
        if self._is_library(scope):
            self._note_readers([function.__name__])
            return [function.__qualname__, _version(scope["__name__"])], found
        steps = list(_instructions(code))
        names = {step.argval for step in steps if step.opcode in dis.hasname}
        self._names |= names | {step.argval for step in steps if isinstance(step.argval, str)}
        self._note_readers(sorted(names))
        for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
            if name.split(".")[0] not in _CALCULATORS:
                self.unseen.append(f"the module {name or '.'}, which a function imports")
        found |= {"code": code, "defaults": function.__defaults__, "attributes": vars(function)}
        scope = collections.ChainMap(scope, function.__builtins__)
        read = sorted({x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        found |= {f"[{name}]": scope[name] for name in read if name in scope}
        return [function.__qualname__], found | {"keywords": function.__kwdefaults__}

    def _object_parts(self, value: Any) -> tuple[list[Any], dict[str, Any]]:
        """A library's object is what it would be pickled as. A user's is its attributes too."""
        kind = type(value)
        attributes = dict(getattr(value, "__dict__", {})) | {
            name: getattr(value, name, None)
            for base in kind.__mro__
            for name, slot in vars(base).items()
            if inspect.ismemberdescriptor(slot) and name not in _BOOKKEEPING
        }
        libraries = [base for base in kind.__mro__[:-1] if self._is_library(_namespace_of(base))]
        if kind in libraries:
            if wrapped := {name: attributes[name] for name in _WRAPPED if name in attributes}:
                return [], wrapped
            if isinstance(value, pathlib.PurePath):
                return [str(value)], {}
            if kind.__module__.startswith("pandas") and hasattr(kind, "iloc"):
                names = "index", "columns", "name", "attrs"
                held = {name: getattr(value, name) for name in names if hasattr(kind, name)}
                return [], held | {"values": np.asarray(value)}
            if kind.__module__.startswith("pandas") and hasattr(kind, "dtype"):
                return [], {"values": np.asarray(value), "names": [*getattr(value, "names", ())]}
            if value is np.random.mtrand._rand:  # SciPy's distributions all refer to it
                return [], {}
            attributes = {}
        packed = value.__reduce_ex__(4)
        if not libraries:  # it could be pickled, so compiled code hides nothing in it
            return [], attributes
        if isinstance(packed, str):  # the name of something of which there is only one
            return [packed], attributes
        state = [list(x) if isinstance(x, Iterator) else x for x in packed[1:5]]
        return [], attributes | {f"<{index}>": x for index, x in enumerate(state)}

    def _is_library(self, namespace: Mapping[str, Any]) -> bool:
        """Whether a module is not the user's own. Unless it only calculates, it is then unseen."""
        name, file = str(namespace.get("__name__")), namespace.get("__file__")
        file = file or next(iter(namespace.get("__path__") or ()), "")
        compiled = file.endswith(tuple(importlib.machinery.EXTENSION_SUFFIXES))
        built_in = getattr(namespace.get("__spec__"), "origin", None) == "built-in"
        found = compiled or built_in or is_installed(file)
        if found and (package := name.split(".")[0].lstrip("_")) not in _CALCULATORS:
            self.unseen.append(f"the library {package}")
        return found

    def _note_readers(self, names: list[str]) -> None:
        self.unseen += [f"what {x} reads" for x in names if x in _READERS or x[:5] == "read_"]


def _namespace_of(kind: type) -> Mapping[str, Any]:
    return getattr(sys.modules.get(kind.__module__), "__dict__", {})


def _version(module: str) -> Any:
    return getattr(sys.modules.get(module.split(".")[0]), "__dict__", {}).get("__version__")


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
