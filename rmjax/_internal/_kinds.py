"""The classes that a saved file may name. Each registers itself where it is defined."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Class = TypeVar("Class")


class Kind(NamedTuple):
    record: Any
    is_valid: Callable[[Any], bool]


KINDS: dict[str, Kind] = {}
# The metadata of a field that a file may lack. It then has its default.
OPTIONAL = {"optional": True}


def saved_as(
    name: str, is_valid: Callable[[Any], bool] = lambda _: True
) -> Callable[[Class], Class]:
    """Let a class be saved. This name and the class's field names are then part of the format.

    Args:
        is_valid: whether a loaded record's settings agree with its arrays. Settings that choose
            code or size a table must be checked before anything is built from them.
    """

    def register(record: Class) -> Class:
        KINDS[name] = Kind(record, is_valid)
        return record

    return register
