"""Saved proxies and risks: a safetensors file of arrays, a description and a checksum of both.

The description holds the record as a JSON tree of known kinds, whose leaves name arrays. The names
of the kinds and of their classes' fields are the format. To change either, raise the version and
migrate the older tree in `_read`.
"""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

import rmjax

from .._internal._arrays import replace
from .._internal._checks import require
from .._internal._warnings import warn
from ..core._problem import Problem, require_problem
from ..core._proxy import KINDS, RISK_KINDS, Kind, Named, OneOf, PlainFunction, Proxy, input_names
from ..core._risk import Risk
from ..proxies.networks._modules import NEEDS_MODULE, OwnNetwork
from ._atomic import replacing

_FORMATS = {"proxy": "rmjax-proxy", "risk": "rmjax-risk"}
_VERSION = 1
_MAX_BYTES = 2**32
# The fields of a risk's parts that hold the user's functions, which `load` can be given again.
_CODE = {("network-value", "problem"), ("proxy-value", "problem"), ("state-value", "features")}


def save(
    path: str | os.PathLike[str], proxy: Proxy | Risk, *, names: Sequence[str] | None = None
) -> None:
    """Write a `Risk`, or any built-in proxy or composition of them, to one file, atomically.

    A file holds no code. So a risk is kept whole but for the problem's own functions, and a
    `proxies.network` as its weights.

    Args:
        names: the names of the inputs, by which `rmjax.tables.predict` finds their columns. A proxy
            from `rmjax.tables.fit` has its own; for others they are `x1`, `x2` and so on.
    """
    if isinstance(proxy, Risk):
        if names is not None:
            raise TypeError("names are for a proxy. Save risk.proxy with them.")
        return _write(path, proxy, {})
    if not isinstance(proxy, Proxy):
        raise TypeError(f"Expected (path, proxy or risk); the second is {type(proxy).__name__}.")
    if names is not None:
        given = tuple(map(str, names))
        if isinstance(names, str) or len(set(given)) != len(given) or len(given) != proxy.inputs:
            raise ValueError(f"Expected {proxy.inputs} different names of inputs; got {names}.")
        named = isinstance(proxy, Named)
        proxy = replace(proxy, names=given) if named else Named(proxy, given, report=proxy.report)
    _encode(proxy, {})  # which refuses a proxy that holds code, and so may have no dtype
    about = {"inputs": input_names(proxy), "dtype": proxy_dtype(proxy).name}
    return _write(path, proxy, about)


def _write(path: str | os.PathLike[str], record: Proxy | Risk, about: dict[str, Any]) -> None:
    what, arrays = "risk" if isinstance(record, Risk) else "proxy", dict[str, np.ndarray]()
    versions = {name: version(name) for name in ("rmjax", "jax")}
    description = about | {"written_by": versions, what: _encode(record, arrays)}
    text = json.dumps(description, separators=(",", ":"))
    metadata = {"format": _FORMATS[what], "version": str(_VERSION), "description": text}
    content = safetensors.numpy.save(arrays, metadata | {"sha256": _digest(text, arrays)})
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str], problem: Problem | None = None, *, like: Any = None) -> Any:
    """Load the proxy or `Risk` that `rmjax.save` wrote. Nothing in the file is run as code.

    A float64 proxy keeps all its digits, but JAX evaluates it in float32 unless `jax_enable_x64` is
    on, and a warning says so.

    Args:
        problem: that of a risk. Only `risk.conditional_value` needs it, and `risk.value` where the
            problem has `features`. Functions that take a problem and a risk need nothing more.
        like: for a `proxies.network`, a module like the saved one, or the function that made it.
            Without it, a risk still has its figures.
    """
    found = _read(path, like)
    dtype = np.asarray(found.mean).dtype if isinstance(found, Risk) else proxy_dtype(found)
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        warn(f"{path} holds a float64 proxy. Turn on jax_enable_x64 to evaluate it in full.")
    if problem is None or not isinstance(found, Risk):
        return found
    values = {name: getattr(found, name) for name in ("conditional_value", "state_value")}
    problem = require_problem(problem)
    return replace(found, **{name: x and x.for_problem(problem) for name, x in values.items()})


def read_proxy(path: str | os.PathLike[str]) -> Proxy:
    if isinstance(found := _read(path), Risk):
        raise ValueError(f"{path} holds a risk, and not a proxy. Save its risk.proxy by itself.")
    return found


def _read(path: str | os.PathLike[str], like: Any = None) -> Proxy | Risk:
    metadata, arrays = _contents(Path(path))
    if metadata.get("sha256") != _digest(metadata.get("description", ""), arrays):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum.")

    def array(name: str) -> Any:
        narrowed = arrays[name].dtype != jax.dtypes.canonicalize_dtype(arrays[name].dtype)
        keeps_digits = narrowed and arrays[name].dtype.kind == "f"
        return arrays[name] if keeps_digits else jnp.asarray(arrays[name])

    what = "risk" if metadata["format"] == _FORMATS["risk"] else "proxy"
    try:
        found = _decode(json.loads(metadata["description"])[what], array)
        if not isinstance(found, Risk if what == "risk" else Proxy):
            raise TypeError(f"it holds no {what}")
        own = list(filter(_is_own, jax.tree.leaves(found, _is_own)))
        if isinstance(found, Proxy) and not own:
            jax.eval_shape(lambda x: found(x), jax.ShapeDtypeStruct((found.inputs,), np.float32))
    except Exception as error:  # a tree that was edited can fail in any way
        reason = str(error).strip().split("\n")[0]
        raise ValueError(f"{path} does not describe a valid {what} ({reason}).") from error
    if like is None:
        require(not own or isinstance(found, Risk), NEEDS_MODULE)
        return found
    require(bool(own), f"{path} holds no network of your own, so it takes no like.")
    return jax.tree.map(lambda x: x.like(like) if _is_own(x) else x, found, is_leaf=_is_own)


def _is_own(node: object) -> bool:
    return isinstance(node, OwnNetwork)


def proxy_dtype(proxy: Proxy) -> np.dtype:
    leaves = jax.tree.leaves(replace(proxy, report=None))
    return np.dtype(next(x.dtype for x in leaves if np.issubdtype(x.dtype, np.floating)))


def _contents(path: Path) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is larger than a saved proxy may be, {_MAX_BYTES / 2**30:g} GiB.")
    try:
        with safetensors.safe_open(path, framework="np") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") not in _FORMATS.values():
                raise ValueError(f"{path} is not a proxy or a risk that rmjax saved.")
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        message = "is truncated or damaged, or is not a proxy or a risk that rmjax saved"
        raise ValueError(f"{path} {message} ({error}).") from error
    if (found := metadata.get("version")) != str(_VERSION):
        message = f"has format version {found}, and this rmjax reads up to {_VERSION}"
        raise ValueError(f"{path} {message}. Upgrade rmjax.")
    return metadata, arrays


def _digest(text: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, values in sorted(arrays.items()):
        digest.update(f"{name} {values.dtype.name} {list(values.shape)}".encode())
        digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _encode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The tree. Its arrays are added to `arrays`."""
    if isinstance(node, jax.Array | np.ndarray):
        name = str(len(arrays))
        arrays[name] = np.array(node, order="C")
        return {"array": name}
    if isinstance(node, OneOf):  # a choice that was made under `jit`
        return _encode(node.options[int(node.index)], arrays)
    if isinstance(node, OwnNetwork):
        node = node.without_code()
    if isinstance(node, np.generic):
        return node.item()
    if node is None or isinstance(node, bool | int | float | str):
        return node
    for kind in (name for name, x in (KINDS | RISK_KINDS).items() if x.record is type(node)):
        fields = {
            name: None if (kind, name) in _CODE else _encode(getattr(node, name), arrays)
            for name in _fields(type(node))
        }
        return {"kind": kind, "fields": fields}
    if type(node) in (tuple, list):
        return [_encode(item, arrays) for item in node]
    if type(node) is dict and not all(isinstance(name, str) for name in node):
        return {"pairs": _encode(tuple(node.items()), arrays)}
    if type(node) is dict:
        return {"entries": {name: _encode(item, arrays) for name, item in node.items()}}
    is_function = isinstance(node, jax.tree_util.Partial | PlainFunction)
    what = "function" if is_function else type(node).__name__
    raise TypeError(
        "Only rmjax's own proxies can be saved, since a file holds no code; this one contains a"
        f" {what}. Use proxies.network, or equinox.tree_serialise_leaves."
    )


def _decode(node: Any, array: Callable[[str], Any]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, array) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(node["array"])
    if "pairs" in node:
        return dict(_decode(node["pairs"], array))
    if "entries" in node:
        return {name: _decode(item, array) for name, item in node["entries"].items()}
    kind, is_valid = _kind(node["kind"])
    known = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    saved = {x.name: x.default for x in known if x.metadata.get("optional")} | node["fields"]
    fields = {name: _decode(saved[name], array) for name in _fields(kind)}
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
            if name not in KINDS and name not in RISK_KINDS:
                getattr(package, public)
    return (KINDS | RISK_KINDS)[name]


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)
