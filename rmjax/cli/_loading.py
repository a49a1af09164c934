"""Finding the problem that a user names, and explaining what went wrong in their file."""

from __future__ import annotations

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import rmjax

Kind = TypeVar("Kind")
_MARK = "_rmjax_user_file"
_user_files: set[str | None] = set()


def load_problem(name: str, advice: str = "") -> rmjax.Problem:
    """A ready-made problem, or `file.py:name`, where `name` is a problem or a function to one."""
    if name.endswith(".py"):
        raise ValueError(f"Name the problem in the file too, as in {name}:problem.")
    if ":" not in name:
        if name not in rmjax.problems.names():
            known = ", ".join(rmjax.problems.names())
            raise ValueError(f"Unknown problem {name!r}. Give file.py:name, or one of: {known}.")
        return rmjax.problems.get(name)
    return load_defined(name, rmjax.Problem, advice)


def load_defined(name: str, kind: type[Kind], advice: str = "") -> Kind:
    """`file.py:name`, where `name` is of that kind, or is a function that returns one."""
    file, _, attribute = name.rpartition(":")
    module = load_module(file)
    if not hasattr(module, attribute):
        found = ", ".join(key for key, value in vars(module).items() if isinstance(value, kind))
        raise ValueError(
            f"{file} defines no {attribute!r}. Its {kind.__name__.lower()}s are: {found or 'none'}."
        )
    defined = getattr(module, attribute)
    if callable(defined) and _needs_no_arguments(defined):
        defined = defined()
    if not isinstance(defined, kind):
        raise TypeError(
            f"{name} must be an rmjax.{kind.__name__}, or a function without arguments that returns"
            f" one; got {type(defined).__name__}.{advice}"
        )
    return defined


def load_function(name: str) -> Callable[..., Any]:
    """`file.py:name`."""
    file, colon, attribute = name.rpartition(":")
    if not colon:
        raise ValueError(f"Name a function in a file, as in model.py:inner; got {name}.")
    function = getattr(load_module(file), attribute, None)
    if not callable(function):
        raise ValueError(f"{file} defines no function {attribute!r}.")
    return function


def load_module(file: str) -> ModuleType:
    """Run a user's file."""
    path = Path(file).expanduser().resolve()
    name = _module_name(path)
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"There is no Python file {file}.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    module.__dict__[_MARK] = True
    _user_files.add(module.__file__)
    sys.path.insert(0, str(path.parent))  # as when the file is run, it may import its neighbours
    spec.loader.exec_module(module)
    return module


def explain(error: Exception) -> str:
    """One line for an error, with its place in the user's file if it passed through there."""
    if type(error).__name__ == "TableError":  # it lists its cells, one to a line
        return str(error)
    text = " ".join(str(error).strip().split("\n")[0].split()) or type(error).__name__
    if type(error).__name__.startswith(("Tracer", "Concretization")):
        text += " Write the model with jax.numpy, and use jnp.where or jnp.maximum for if and max."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
        text = f"Out of memory; lower --budget, or use fewer rows. ({text})"
    wrapped = error.__cause__ if type(error).__name__ == "ModelError" else None
    chain = [wrapped] if wrapped else [error, error.__cause__]
    frames = [frame for x in chain if x for frame in traceback.extract_tb(x.__traceback__)]
    for frame in reversed(frames):
        if frame.filename in _user_files:
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            return f"{place}: {text}" if wrapped else f"{place}: {type(error).__name__}: {text}"
    return text


def _module_name(path: Path) -> str:
    """The file's own name, by which a worker process can import it, unless a library has that."""
    name = path.stem
    if name.isidentifier() and name not in sys.modules:
        other = importlib.util.find_spec(name)
        if other is None or other.origin is None or Path(other.origin).resolve() == path:
            return name
    if getattr(sys.modules.get(name), _MARK, False):
        return name
    return f"{_MARK}_{sum(key.startswith(_MARK) for key in list(sys.modules))}"


def _needs_no_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True
