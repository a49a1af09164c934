"""What users type: the options that commands share, lists of numbers, and `file.py:name`."""

import contextlib
import functools
import importlib.util
import inspect
import math
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from typer import Option

import rmjax

Kind = TypeVar("Kind")

Level = Annotated[
    float, Option(help="The probability below the tail. At 0.99, the tail is the worst 1%.")
]
Seconds = Annotated[
    float | None, Option(help="Spend about this long, once compiled, in place of a budget.")
]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The seed of the random draws.")]
Float64 = Annotated[bool, Option("--float64", help="Compute in double precision.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]
Measures = Annotated[
    list[str] | None,
    Option(
        help="Also give this measure: expectile=LEVEL, spectral=AVERSION, entropic=AVERSION,"
        " loss-probability=THRESHOLD, or file.py:function. It may be repeated."
    ),
]

MOST_BUDGET = 2**31 - 1  # counts are int32
USER_MODULES: dict[str, ModuleType] = {}  # by path, the files that this command has run
# By a measure's name, the parameter that a number after it sets.
_MEASURES = {"expectile": "level", "loss-probability": "threshold"}
_MEASURES |= {"spectral": "aversion", "entropic": "aversion"}


class TableForm(NamedTuple):
    """The keywords of `rmjax.tables.read`.

    Args:
        encoding: The encoding of a text file, such as cp1250.
        delimiter: What separates the cells: one character, or the word tab or space.
        decimal: The decimal mark, which is a point or a comma.
        sheet: The sheet to read from a workbook, or the file from an archive.
        header: The line that holds the columns' names, or 0 if there is none.
        keep: Read these lines as data, whatever they look like.
        skip: Leave these lines out, as in 7,20-25.
        dash_is_zero: Read a dash alone as 0, as accountants write it.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None
    keep: list[str] | None = None
    skip: list[str] | None = None
    dash_is_zero: bool = False


class Rows(NamedTuple):
    """Which of a table's rows are the scenarios, and how likely each is.

    Args:
        weights: The column that holds the rows' probabilities, or their relative weights.
        unweighted: Take the rows as equally likely, whatever their columns.
        where: Use only the rows that have this value in this column, as in Year=5.
        pool: Take the rows of all dates as scenarios of one distribution.
    """

    weights: str | None = None
    unweighted: bool = False
    where: list[str] | None = None
    pool: bool = False

    def checked(self) -> tuple[str | Literal[False] | None, dict[str, str]]:
        """The `weights` and `where` of `rmjax.tables.risk`."""
        require_one(weights=self.weights, unweighted=self.unweighted)
        return False if self.unweighted else self.weights, pairs(self.where, "--where", "Year=5")


class Scenarios(NamedTuple):
    """A table that takes the place of a problem's `outer`.

    Args:
        scenarios: A table whose rows are the states at the horizon.
        columns: Its columns that make the state, in order. [default: all numbers but ids]
        inner_shape: The shape of z, if PROBLEM names a function inner(state, z) that values them.
        batched: Call that function with NumPy arrays of many rows.
    """

    rows: Rows
    form: TableForm
    scenarios: Path | None = None
    columns: list[str] | None = None
    inner_shape: str | None = None
    batched: bool = False


def given_options(**options: object) -> list[str]:
    """The flags of those that the user gave."""
    names = (name for name, x in options.items() if x not in (None, []) and x is not False)
    return [f"--{name.replace('_', '-')}" for name in names]


def require_one(**options: object) -> None:
    if len(given := given_options(**options)) > 1:
        raise ValueError(f"Give only one of {' and '.join(given)}, not both.")


def pairs(texts: list[str] | None, option: str, example: str) -> dict[str, str]:
    """The values of an option such as `--where Year=5`, which may be repeated."""
    found = {a.strip(): b.strip() for a, _, b in (text.partition("=") for text in texts or ())}
    if not all(found.values()) or len(found) < len(texts or ()):
        raise ValueError(f"{option} takes each column once, as in {example}; got {texts}.")
    return found


def listed(texts: str | list[str] | None) -> list[str]:
    """The values of an option that may be repeated, or hold several between commas."""
    texts = [texts] if isinstance(texts, str) else texts or []
    return [part.strip() for text in texts for part in text.split(",")]


def numbers(
    texts: str | list[str] | None, expected: str, valid: Callable[[float], bool] = math.isfinite
) -> list[float]:
    """The numbers of such an option. `expected` is the message for any that is not `valid`."""
    parts = listed(texts)
    try:
        found = [float(part) for part in parts]
    except ValueError:
        found = [math.nan]
    has_thousands = any(re.match(r"0\d", part) for part in parts[1:])  # as in 10,000
    if has_thousands or not all(map(valid, found)):
        raise ValueError(f"{expected}; got {','.join(parts)}.")
    return found


def load_measures(texts: list[str] | None) -> dict[str, Callable[..., Any]]:
    """From each `name`, `name=number` or `file.py:function` to its measure."""
    return {x: load_function(x) if ".py" in x else _own_measure(x) for x in listed(texts)}


def _own_measure(text: str) -> Callable[..., Any]:
    name, equals, number = (part.strip() for part in text.partition("="))
    if (parameter := _MEASURES.get(name.replace("_", "-"))) is None:
        known = ", ".join(_MEASURES)
        raise ValueError(f"Unknown measure {text!r}. Give file.py:function, or one of: {known}.")
    measure = getattr(rmjax.measures, name.replace("-", "_"))
    if not equals:
        return measure
    (value,) = numbers(number, f"--measure {name}= takes its {parameter}, a number")
    return functools.partial(measure, **{parameter: value})


def load_problem(name: str, advice: str = "") -> "rmjax.Problem":
    """A ready-made problem, or the user's own."""
    if name in (known := rmjax.problems.names()):
        return rmjax.problems.get(name)
    return load_object(name, rmjax.Problem, list(known), advice)


def load_object(
    name: str, kind: type[Kind], ready_made: list[str], advice: str = "", also: type | None = None
) -> Kind:
    """`file.py:name`, where `name` is of either kind, or is a function that returns one."""
    kinds: Any = kind if also is None else (kind, also)
    noun, (file, _, attribute) = kind.__name__.lower(), name.rpartition(":")
    if name.endswith(".py"):
        raise ValueError(f"Name the {noun} in the file too, as in {name}:{noun}.")
    if not file:
        known = ", ".join(ready_made)
        raise ValueError(f"Unknown {noun} {name!r}. Give file.py:name, or one of: {known}.")
    if not hasattr(module := _load_module(file), attribute):
        found = ", ".join(key for key, value in vars(module).items() if isinstance(value, kinds))
        raise ValueError(f"{file} defines no {attribute!r}. Its {noun}s are: {found or 'none'}.")
    if not isinstance(defined := _made(getattr(module, attribute)), kinds):
        names = " or ".join(f"rmjax.{x.__name__}" for x in (kind, also) if x)
        raise TypeError(
            f"{name} must be an {names}, or a function without arguments that returns one;"
            f" got {type(defined).__name__}.{advice}"
        )
    return defined


def load_defined(problem: str, usual: str, given: str | None) -> tuple[str | None, Any]:
    """Where an option's value is defined, and that value.

    It is a number, `file.py:name`, or a name in the problem's file, where `usual` need not exist.
    """
    with contextlib.suppress(ValueError):
        return given, float(given or "")
    file, _, name = (usual if given is None else given).rpartition(":")
    file = file or problem.rpartition(":")[0]
    if file and hasattr(module := _load_module(file), name):
        return f"{file}:{name}", _made(getattr(module, name))
    if given is None:
        return None, None
    missing = f"{file} defines no {name!r}" if file else f"{problem} has no file"
    raise ValueError(f"{missing}. Give --{usual} as in model.py:{usual}.")


def _made(defined: Any) -> Any:
    """What a function without arguments returns. Anything else is itself."""
    try:
        inspect.signature(defined).bind()
    except TypeError:
        return defined
    return defined()


def load_function(name: str, advice: str = "") -> Callable[..., Any]:
    """`file.py:name`, where `name` is any function."""
    file, _, attribute = name.rpartition(":")
    if not file:
        raise ValueError(f"Name a function in a file, as in model.py:inner; got {name}.")
    if not callable(function := getattr(_load_module(file), attribute, None)):
        raise ValueError(f"{file} defines no function {attribute!r}.{advice}")
    return function


def _load_module(file: str) -> ModuleType:
    """Run a user's file, once, as if it were imported from its own folder."""
    path = Path(file).expanduser().resolve()
    if str(path) in USER_MODULES:
        return USER_MODULES[str(path)]
    # A worker process imports the file by its own name, so it keeps that unless it is taken.
    is_free = path.stem.isidentifier() and path.stem not in sys.modules
    name = path.stem if is_free else f"_rmjax_user_file_{len(USER_MODULES)}"
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"There is no Python file {file}.")
    module = sys.modules[name] = USER_MODULES[str(path)] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))
    spec.loader.exec_module(module)
    return module


def explain(error: Exception) -> str:
    """One line for an error, with its place in the user's file if it passed through there."""
    kind = type(error).__name__  # the classes themselves would have to be imported
    if kind == "TableError":  # it lists its cells, one to a line
        return str(error)
    text = " ".join(str(error).strip().split("\n")[0].split()) or kind
    if kind.startswith(("Tracer", "Concretization")):
        text += " Write the model with jax.numpy, and use jnp.where or jnp.maximum for if and max."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
        text = f"Out of memory; lower --budget, or use fewer rows. ({text})"
    # A `ModelError` wraps the error of a NumPy model, and its text already names that one's class.
    wraps = kind == "ModelError" and error.__cause__ is not None
    chain = [error.__cause__] if wraps else [error, error.__cause__]
    frames = [frame for x in chain if x for frame in traceback.extract_tb(x.__traceback__)]
    for frame in reversed(frames):
        if frame.filename in USER_MODULES:
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            return f"{place}: {text}" if wraps else f"{place}: {kind}: {text}"
    return text
