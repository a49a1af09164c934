"""The further measures that `--measure` names."""

import functools
from collections.abc import Callable
from typing import Any

import rmjax

from ._loading import load_function

# By name, the option that a number after it sets.
_OPTIONS = {
    "expectile": "level",
    "spectral": "aversion",
    "entropic": "aversion",
    "loss-probability": "threshold",
}


def named_measures(texts: list[str]) -> dict[str, Callable[..., Any]]:
    """From each `name`, `name=number` or `file.py:function` to its measure."""
    return {text: load_function(text) if ".py" in text else _shipped(text) for text in texts}


def _shipped(text: str) -> Callable[..., Any]:
    name, given, number = (part.strip() for part in text.replace("_", "-").partition("="))
    if name not in _OPTIONS:
        raise ValueError(
            f"Unknown measure {text!r}. Give file.py:function, or one of: {', '.join(_OPTIONS)}."
        )
    try:
        options = {_OPTIONS[name]: float(number)} if given else {}
    except ValueError:
        raise ValueError(
            f"--measure {name}= takes its {_OPTIONS[name]}, a number; got {number!r}."
        ) from None
    return functools.partial(getattr(rmjax.measures, name.replace("-", "_")), **options)
