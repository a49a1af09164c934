"""A plain function as a command: its options, their help, and the check of its outputs."""

import copy
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from typer import Argument, BadParameter, Option

from ..io._atomic import require_writable

_OUTPUTS = "output", "plot", "save"  # every other parameter that names a file is an input
_PYTHON_FILE = re.compile(r"([^,=]+\.py):")  # as in a.py:option=b.py:swap
_HELP = re.compile(r"(?m)^    (\w+): (.*(?:\n        .*)*)")  # an entry of a docstring's Args


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """The function as typer is to see it.

    A parameter with a default is an option, and one without is an argument. Its help is its entry
    in the docstring, unless it is `Annotated` with its own. One whose type is a `NamedTuple` stands
    for all the options that are its fields.
    """

    @functools.wraps(function)
    def command(**given: Any) -> None:
        _require_separate_outputs(given)
        _call(function, given)

    parameters = list(_parameters(function))
    command.__doc__ = (function.__doc__ or "").partition("\n")[0]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _call(function: Callable[..., Any], given: Mapping[str, Any]) -> Any:
    own = inspect.signature(function).parameters.items()
    return function(**{x: given[x] if x in given else _call(p.annotation, given) for x, p in own})


def _parameters(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    helps = dict(_HELP.findall(inspect.getdoc(function) or ""))
    for name, parameter in inspect.signature(function).parameters.items():
        if hasattr(kind := parameter.annotation, "_fields"):
            yield from _parameters(kind)
            continue
        if get_origin(kind) is Annotated:
            kind, option = map(copy.copy, get_args(kind))
        elif parameter.default is False:  # a flag, which needs no --no-flag
            option = Option(f"--{name.replace('_', '-')}")
        else:
            option = Argument() if parameter.default is parameter.empty else Option()
        option.help = option.help or " ".join(helps.get(name, "").split())
        if kind in (int, int | None):
            option.parser, option.metavar = functools.partial(_whole, option), "<int>"
        yield parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=Annotated[kind, option])


def _whole(option: Any, text: str) -> int:
    """A whole number, which may be written 3e6 too."""
    least, most = -math.inf if option.min is None else option.min, option.max or math.inf
    if not (number := float(text)).is_integer() or not least <= number <= most:
        span = f" from {least}" * (least > -math.inf) + f" to {most}" * (most < math.inf)
        raise BadParameter(f"{text} is not a whole number{span}.")
    return int(number)


def _require_separate_outputs(given: Mapping[str, Any]) -> None:
    """No output may be an input or another output, by any spelling or link."""
    taken = [path for name, x in given.items() if name not in _OUTPUTS for path in _files(x)]
    for option in _OUTPUTS:
        for output in _files(given.get(option)):
            for other in taken:
                are_linked = output.exists() and other.exists() and output.samefile(other)
                if are_linked or output.resolve() == other.resolve():
                    clash = f"would overwrite {other}, which this command also uses"
                    raise ValueError(f"--{option} {output} {clash}. Give it another name.")
            taken.append(require_writable(output))


def _files(value: object) -> Iterator[Path]:
    for each in value if isinstance(value, list | tuple) else [value]:
        if isinstance(each, Path):
            yield each
        elif isinstance(each, str):
            yield from (Path(name.strip()).expanduser() for name in _PYTHON_FILE.findall(each))
