"""Finding the problem that a user names, and explaining what went wrong in their file."""

from __future__ import annotations

import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

import rmjax

_MODULE = "_rmjax_user_file_"


def load_problem(name: str) -> rmjax.Problem:
    """A ready-made problem, or `file.py:name`, where `name` is a problem or a function to one."""
    file, colon, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise ValueError(f"Name the problem in the file too, as in {name}:problem.")
    if not colon:
        if name not in rmjax.problems.names():
            known = ", ".join(rmjax.problems.names())
            raise ValueError(f"Unknown problem {name!r}. Give file.py:name, or one of: {known}.")
        return rmjax.problems.get(name)

    module = load_module(file)
    if not hasattr(module, attribute):
        found = [key for key, value in vars(module).items() if isinstance(value, rmjax.Problem)]
        raise ValueError(
            f"{file} defines no {attribute!r}. Its problems are: {', '.join(found) or 'none'}."
        )
    problem = getattr(module, attribute)
    if callable(problem):
        problem = problem()
    if not isinstance(problem, rmjax.Problem):
        raise TypeError(
            f"{name} must be an rmjax.Problem, or a function without arguments that returns one;"
            f" got {type(problem).__name__}."
        )
    return problem


def load_module(file: str) -> ModuleType:
    """Run a user's file."""
    path = Path(file).expanduser().resolve()
    name = f"{_MODULE}{len(_user_files())}"  # pickle finds a function by its module's name
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"There is no Python file {file}.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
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
    frames, files = traceback.extract_tb(error.__traceback__), _user_files()
    for frame in reversed(frames):
        if frame.filename in files:
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            return f"{place}: {type(error).__name__}: {text}"
    return text


def _user_files() -> list[str | None]:
    return [x.__file__ for name, x in list(sys.modules.items()) if name.startswith(_MODULE)]
