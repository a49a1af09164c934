"""What every command gets: counts such as 3e6, a table's form, and the check of its outputs."""

import copy
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import BadParameter

from ..io._atomic import require_writable
from ._arguments import TableForm

_OUTPUTS = "output", "plot", "save"  # every other parameter that names a file is an input
_PYTHON_FILE = re.compile(r"([^,=]+\.py):")  # as in a.py:option=b.py:swap


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """The function as typer is to see it, with an option for each field of its `form`."""
    own = dict(inspect.signature(function).parameters)
    fields = inspect.signature(TableForm).parameters if own.pop("form", None) else {}

    @functools.wraps(function)
    def command(**given: Any) -> None:
        _require_separate_outputs(given)
        if fields:
            given["form"] = TableForm(**{name: given.pop(name) for name in fields})
        function(**given)

    parameters = list(map(_with_exponents, [*own.values(), *fields.values()]))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _with_exponents(parameter: inspect.Parameter) -> inspect.Parameter:
    """An option that takes a whole number, so that it may be written 3e6 too."""
    kind, option = get_args(parameter.annotation)
    if kind not in (int, int | None):
        return parameter
    least = -math.inf if option.min is None else option.min
    most = math.inf if option.max is None else option.max

    def whole(text: str) -> int:
        if not (number := float(text)).is_integer() or not least <= number <= most:
            span = f" from {least}" * (least > -math.inf) + f" to {most}" * (most < math.inf)
            raise BadParameter(f"{text} is not a whole number{span}.")
        return int(number)

    option = copy.copy(option)
    option.parser, option.metavar = whole, option.metavar or "<int>"
    return parameter.replace(annotation=Annotated[kind, option])


def _require_separate_outputs(given: Mapping[str, Any]) -> None:
    """No output may be an input or another output, by any spelling or link."""
    taken = [path for name, x in given.items() if name not in _OUTPUTS for path in _files(x)]
    for option in _OUTPUTS:
        for output in _files(given.get(option)):
            for other in taken:
                are_linked = output.exists() and other.exists() and output.samefile(other)
                if are_linked or output.resolve() == other.resolve():
                    raise ValueError(
                        f"--{option} {output} would overwrite {other}, which this command also"
                        f" uses. Give --{option} another name."
                    )
            taken.append(require_writable(output))


def _files(value: object) -> Iterator[Path]:
    for each in value if isinstance(value, list | tuple) else [value]:
        if isinstance(each, Path):
            yield each
        elif isinstance(each, str):
            yield from (Path(name.strip()).expanduser() for name in _PYTHON_FILE.findall(each))
