"""What `compare` is given, in one form each: named problems, and estimators of a budget."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from ..._internal._checks import require_count
from ...core._problem import Problem
from ...core._risk import Risk
from ...estimators._named import ALIASES, METHODS, named_estimator


class Entrant(NamedTuple):
    """`run(key, problem, budget=, level=, threshold=)`, and which of rmjax's methods it is.

    One that is `timed` also takes `seconds=` in place of the budget.
    """

    run: Callable[..., Risk]
    method: str | None = None
    timed: bool = False


def named_problems(given: Any) -> dict[str, tuple[Problem, str | None]]:
    """Each problem, with its name in `rmjax.problems` if it was given by that."""
    found: dict[str, tuple[Problem, str | None]] = {}
    for name, problem in _by_name(given, "problem").items():
        if isinstance(problem, str):
            found[name] = rmjax.problems.get(problem), problem
        elif isinstance(problem, Problem):
            found[name] = problem, None
        else:
            raise TypeError(
                f"The problem {name!r} must be an rmjax.Problem or a name from"
                f" rmjax.problems.names(); got {type(problem).__name__}."
            )
    return found


def named_entrants(given: Any) -> dict[str, Entrant]:
    return {name: _entrant(name, one) for name, one in _by_name(given, "estimator").items()}


def checked_budgets(given: Any) -> list[int]:
    """In rising order, each once. A whole number may be written as a float, like `1e5`."""
    budgets = [
        int(x) if isinstance(x, float | np.floating) and float(x).is_integer() else x
        for x in (given if isinstance(given, Iterable) else [given])
    ]
    require_count(len(budgets), "The number of budgets")
    return sorted({int(require_count(budget, "Each budget")) for budget in budgets})


def by_problem(given: Any, names: Iterable[str], what: str, default: Any) -> dict[str, Any]:
    """One value for all the problems, or values by their names."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    found = {name: given.get(name, default) for name in names}
    for name in given.keys() - found.keys():
        raise ValueError(f"{what} names {name!r}, but the problems are {', '.join(found)}.")
    return found


def _by_name(given: Any, kind: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(name), one) for name, one in given.items()]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        pairs = [(_name_of(one, kind), one) for one in (given if several else [given])]
    require_count(len(pairs), f"The number of {kind}s")
    found: dict[str, Any] = {}
    for name, one in pairs:
        free = (name if k == 1 else f"{name} {k}" for k in range(1, len(pairs) + 1))
        found[next(other for other in free if other not in found)] = one
    return found


def _name_of(one: Any, kind: str) -> str:
    if isinstance(one, functools.partial):
        return _name_of(one.func, kind)
    name = one if isinstance(one, str) else getattr(one, "__name__", kind)
    return kind if name == "<lambda>" else name


def _entrant(name: str, given: Any) -> Entrant:
    if isinstance(given, str):
        method = ALIASES.get(given, given)
        if method not in METHODS:
            known = ", ".join([*ALIASES, *METHODS])
            raise ValueError(f"Unknown method {given!r}. Choose from: {known}.")
        return Entrant(functools.partial(_run_method, method), method, method == "auto")
    required = _required(given) if callable(given) else None
    if required is None or len(required) > 3 or not (required or "budget" in _open(given)):
        raise TypeError(
            f"The estimator {name!r} must be a method's name, a function (key, problem, budget), or"
            f" a function from a budget to an estimator; got {given!r}. Wrap a factory that takes"
            " other sizes, as in lambda budget: rmjax.nested(outer=budget // 50, inner=50)."
        )
    return Entrant(functools.partial(_run_function, given), None, "seconds" in _open(given))


def _run_method(method: str, key: PRNGKeyArray, problem: Problem, **settings: Any) -> Risk:
    if "seconds" in settings:
        return rmjax.estimate(key, problem, seconds=settings["seconds"], level=settings["level"])  # type: ignore[call-arg, unused-ignore]
    return named_estimator(method, problem, **settings)(key, problem)


def _run_function(function: Any, key: PRNGKeyArray, problem: Problem, **settings: Any) -> Risk:
    """Call it with those of the settings that it has a place for."""
    required, places = _required(function) or [], _open(function)
    required = [parameter for parameter in required if parameter.name != "seconds"]
    passed = {name: x for name, x in settings.items() if name in places and x is not None}
    leading = [key, problem] if len(required) > 1 else []
    if (
        len(required) > len(leading) and "budget" in settings
    ):  # the budget's place, whatever it is called
        passed.pop("budget", None)
        if required[-1].kind is inspect.Parameter.POSITIONAL_ONLY:
            leading.append(settings["budget"])
        else:
            passed[required[-1].name] = settings["budget"]
    result = function(*leading, **passed)
    return result if len(required) > 1 else result(key, problem)


def _required(function: Any) -> list[inspect.Parameter] | None:
    """The positional parameters without defaults; None if it needs keywords that we lack."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.default is not parameter.empty or name in ("level", "threshold"):
            continue
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            found.append(parameter)
        elif parameter.kind is parameter.KEYWORD_ONLY and name != "budget":
            return None
    return found


def _open(function: Any) -> set[str]:
    """Its parameters, but for those that `functools.partial` has set."""
    parameters = inspect.signature(function).parameters
    names = set(parameters)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        names |= {"budget", "level"}
    return names - set(getattr(function, "keywords", ()))
