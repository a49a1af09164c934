"""Version 1 of the format: a proxy as a JSON tree of known kinds, whose leaves name arrays.

The kinds' names and their classes' field names are the format. To change either, raise the version
and migrate the older tree in `_file.load`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rmjax

from ...core._proxy import KINDS, Kind, PlainFunction


def encode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The tree. Its arrays are added to `arrays`."""
    if isinstance(node, jax.Array | np.ndarray):
        name = str(len(arrays))
        arrays[name] = np.array(node, order="C")
        return {"array": name}
    if isinstance(node, np.generic):
        return node.item()
    if node is None or isinstance(node, bool | int | float | str):
        return node
    for kind in (name for name, entry in KINDS.items() if entry.record is type(node)):
        fields = {name: encode(getattr(node, name), arrays) for name in _fields(type(node))}
        return {"kind": kind, "fields": fields}
    if type(node) is tuple:
        return [encode(item, arrays) for item in node]
    if type(node) is dict:
        return {"entries": {name: encode(item, arrays) for name, item in node.items()}}
    what = (
        "function"
        if isinstance(node, jax.tree_util.Partial | PlainFunction)
        else type(node).__name__
    )
    raise TypeError(
        "Only rmjax's own proxies can be saved, since a file holds no code; this one contains a"
        f" {what}. For your own classes, use equinox.tree_serialise_leaves."
    )


def decode(node: Any, array: Callable[[str], Any]) -> Any:
    if isinstance(node, list):
        return tuple(decode(item, array) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(node["array"])
    if "entries" in node:
        return {name: decode(item, array) for name, item in node["entries"].items()}
    kind, is_valid = _kind(node["kind"])
    saved = _defaults(kind) | node["fields"]
    fields = {name: decode(saved[name], array) for name in _fields(kind)}
    if dataclasses.is_dataclass(kind):
        record = object.__new__(kind)  # type: ignore[arg-type]
        for name, value in fields.items():  # a constructor might convert the arrays' dtypes
            object.__setattr__(record, name, value)
    else:
        record = kind(**fields)
    if not is_valid(record):
        raise ValueError(f"the settings of its {node['kind']} do not fit its arrays")
    return record


def _kind(name: str) -> Kind:
    """Public names load on first use, so the one that registers this kind may not have yet."""
    for package in rmjax.proxies, rmjax:
        for public in dir(package):
            if name not in KINDS:
                getattr(package, public)
    return KINDS[name]


def _defaults(kind: Any) -> dict[str, Any]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name: field.default for field in fields if field.metadata.get("optional")}


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)
