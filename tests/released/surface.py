"""Describe the public names and commands of whichever rmjax is imported.

To record a release, run this file in a checkout of it: `python surface.py > COMMIT.json`.
"""

import dataclasses
import inspect
import json
import re

import typer

import rmjax
from rmjax.cli._app import app


def parameters(function):
    """Each parameter's name, kind and default, in order."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return (
            value.__name__ if inspect.isfunction(value) else re.sub(" at 0x\\w+", "", repr(value))
        )

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found]


def members(kind):
    """A class's public methods, with their parameters, and its public attributes."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("rmjax")]
    names = {name for base in own for name in (*vars(base), *getattr(base, "__annotations__", ()))}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for name in sorted(names):
        if not name.startswith("_") or name == "__call__":
            member = getattr(kind, name, None)
            yield name, parameters(member) if inspect.isroutine(member) else None


def names(module=rmjax):
    found = {}
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        found[path] = parameters(value) if inspect.isfunction(value) else None
        if inspect.ismodule(value):
            found |= names(value)
        elif inspect.isclass(value):
            if not issubclass(value, Warning | RuntimeError):
                found[path] = parameters(value)
            found |= {f"{path}.{member}": entry for member, entry in members(value)}
    return found


def commands():
    """By command and flag, whether the flag is required and takes a value, and its default."""
    group = typer.main.get_command(app)
    return {
        f"{name} {flag}".strip(): [p.required, getattr(p, "is_flag", False), repr(p.default)]
        for name, command in {"": group, **group.commands}.items()
        for place, p in enumerate(command.params)
        for flag in ([*p.opts, *p.secondary_opts] if p.param_type_name == "option" else [place])
    }


def choices():
    """The names that users pass as text."""
    from rmjax.estimators._named import METHODS

    return {"problems": list(rmjax.problems.names()), "methods": list(METHODS)}


if __name__ == "__main__":
    parts = {"names": names(), "commands": commands(), "choices": choices()}
    lines = (
        f'"{title}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in part.items()) + "\n}"
        for title, part in parts.items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
