"""Version 1 of the format: a proxy as a JSON tree of known kinds, whose leaves name arrays.

The kinds' names and their classes' field names are the format. To change either, raise the version
and migrate the older tree in `_file.load`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, get_args

import jax
import numpy as np

from ...annuities._attributes import MoneynessDistance, PerGuarantee
from ...core._proxy import FitReport
from ...proxies._named import Named
from ...proxies._projected import Projected
from ...proxies._standard import Units
from ...proxies.closed_form import _hermite as hermite
from ...proxies.closed_form._additive import Additive
from ...proxies.closed_form._polynomial import Polynomial
from ...proxies.closed_form._relu import ReluNetwork
from ...proxies.networks._mlp import Activation, Architecture, Network
from ...proxies.spatial._distances import MixedDistance
from ...proxies.spatial._interpolators import InverseDistance, KernelSum
from ...proxies.spatial._kernel_network import KernelNetwork
from ...proxies.transforms._wide_and_deep import Group, WideAndDeep

KINDS: dict[str, Any] = {
    "additive": Additive,
    "architecture": Architecture,
    "group": Group,
    "inverse-distance": InverseDistance,
    "kernel-network": KernelNetwork,
    "kernel-sum": KernelSum,
    "mixed-distance": MixedDistance,
    "moneyness-distance": MoneynessDistance,
    "named": Named,
    "network": Network,
    "per-guarantee": PerGuarantee,
    "polynomial": Polynomial,
    "projected": Projected,
    "relu": ReluNetwork,
    "report": FitReport,
    "units": Units,
    "wide-and-deep": WideAndDeep,
}
_NAMES = {kind: name for name, kind in KINDS.items()}
_DEGREE = 1_000

# Settings that choose code or size a table must agree with the arrays, before anything is built.
_CHECKS: dict[Any, Callable[[Any], bool]] = {
    Architecture: lambda x: (
        x.activation in get_args(Activation) and len(x.hidden + x.units) < 1_000
    ),
    Named: lambda x: len(x.names) == x.inputs and all(isinstance(name, str) for name in x.names),
    Polynomial: lambda x: (
        x.degree < _DEGREE and hermite.term_count(x.inputs, x.degree) == x.coefficients.shape[-1]
    ),
    WideAndDeep: lambda x: (
        all(g.degree < _DEGREE and 0 < g.size <= x.inputs and g.blocks > 0 for g in x.groups)
        and sum(group.terms for group in x.groups) <= len(x.coefficients)
    ),
}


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
    if type(node) in _NAMES:
        fields = {name: encode(getattr(node, name), arrays) for name in _fields(type(node))}
        return {"kind": _NAMES[type(node)], "fields": fields}
    if type(node) is tuple:
        return [encode(item, arrays) for item in node]
    if type(node) is dict:
        return {"entries": {name: encode(item, arrays) for name, item in node.items()}}
    what = "function" if isinstance(node, jax.tree_util.Partial) else type(node).__name__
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
    kind = KINDS[node["kind"]]
    fields = {name: decode(node["fields"][name], array) for name in _fields(kind)}
    if dataclasses.is_dataclass(kind):
        record = object.__new__(kind)  # type: ignore[arg-type]
        for name, value in fields.items():  # a constructor might convert the arrays' dtypes
            object.__setattr__(record, name, value)
    else:
        record = kind(**fields)
    if kind in _CHECKS and not _CHECKS[kind](record):
        raise ValueError(f"the settings of its {node['kind']} do not fit its arrays")
    return record


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)
