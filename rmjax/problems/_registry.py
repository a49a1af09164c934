"""The problems' names."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..core._checks import require_choice
from ..core._problem import Problem
from ._martingales import call, insurance

_PROBLEMS: dict[str, tuple[Callable[..., Problem], str]] = {
    "call-5": (partial(call, maturity=5), "Five-year equity call under Hull-White rates"),
    "call-40": (partial(call, maturity=40), "Forty-year equity call under Hull-White rates"),
    "insurance-5": (partial(insurance, maturity=5), "Five-year return-of-premium policies"),
    "insurance-40": (partial(insurance, maturity=40), "Forty-year return-of-premium policies"),
}


def names() -> tuple[str, ...]:
    """The names that `get` knows."""
    return tuple(_PROBLEMS)


def get(name: str, **parameters: Any) -> Problem:
    """A problem by name. Keywords go to its factory.

    >>> import rmjax
    >>> rmjax.problems.get("insurance-40", premium=50).dimension
    200
    """
    require_choice(name, "problem", _PROBLEMS)
    return _PROBLEMS[name][0](**parameters)


def describe(name: str) -> str:
    """One line on what a named problem is."""
    require_choice(name, "problem", _PROBLEMS)
    return _PROBLEMS[name][1]
