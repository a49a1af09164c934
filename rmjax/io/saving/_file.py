"""One safetensors file per proxy: its arrays, a description in JSON, and a checksum of both."""

import hashlib
import json
import os
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from ..._internal._arrays import replace
from ..._internal._checks import warn
from ...core._proxy import Proxy
from ...proxies._named import Named, input_names
from .._atomic import replacing
from ._schema import decode, encode

_FORMAT = "rmjax-proxy"
_VERSION = 1
_MAX_BYTES = 2**32


def save(path: str | os.PathLike[str], proxy: Proxy, *, names: Sequence[str] | None = None) -> None:
    """Write any built-in proxy, or composition of them, to one file, atomically.

    Args:
        names: the names of the inputs, by which `rmjax.tables.predict` finds their columns. A proxy
            from `rmjax.tables.fit` has its own; for others they are `x1`, `x2` and so on.
    """
    if isinstance(proxy, str | os.PathLike) or not isinstance(proxy, Proxy):
        raise TypeError(
            f"Expected the arguments (path, proxy); the second is {type(proxy).__name__}."
        )
    if names is not None:
        given = tuple(map(str, names))
        if isinstance(names, str) or len(set(given)) != len(given) or len(given) != proxy.inputs:
            raise ValueError(
                f"Expected {proxy.inputs} different names, one per input; got {names}."
            )
        named = isinstance(proxy, Named)
        proxy = replace(proxy, names=given) if named else Named(proxy, given, report=proxy.report)
    arrays: dict[str, np.ndarray] = {}
    tree = encode(proxy, arrays)
    description = {
        "inputs": input_names(proxy),
        "dtype": proxy_dtype(proxy).name,
        "written_by": {name: version(name) for name in ("rmjax", "jax")},
        "proxy": tree,
    }
    text = json.dumps(description, separators=(",", ":"))
    metadata = {"format": _FORMAT, "version": str(_VERSION), "description": text}
    content = safetensors.numpy.save(arrays, metadata | {"sha256": _digest(text, arrays)})
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Proxy:
    """Load a proxy that `rmjax.save` wrote. The file holds no code, and nothing in it is run.

    A float64 proxy keeps all its digits, but JAX evaluates it in float32 unless `jax_enable_x64` is
    on, and a warning says so.
    """
    proxy = read_proxy(path)
    if proxy_dtype(proxy) != jax.dtypes.canonicalize_dtype(proxy_dtype(proxy)):
        message = f"{path} holds a float64 proxy. Turn on jax_enable_x64 to evaluate it in full."
        warn(message)
    return proxy


def read_proxy(path: str | os.PathLike[str]) -> Proxy:
    metadata, arrays = _contents(Path(path))
    if metadata.get("sha256") != _digest(metadata.get("description", ""), arrays):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum.")

    def array(name: str) -> Any:
        narrowed = arrays[name].dtype != jax.dtypes.canonicalize_dtype(arrays[name].dtype)
        return (
            arrays[name]
            if narrowed and arrays[name].dtype.kind == "f"
            else jnp.asarray(arrays[name])
        )

    try:
        proxy = decode(json.loads(metadata["description"])["proxy"], array)
        if not isinstance(proxy, Proxy):
            raise TypeError("it holds no proxy")
        jax.eval_shape(lambda x: proxy(x), jax.ShapeDtypeStruct((proxy.inputs,), np.float32))
    except Exception as error:  # a tree that was edited can fail in any way
        reason = str(error).strip().split("\n")[0]
        raise ValueError(f"{path} does not describe a valid proxy ({reason}).") from error
    return proxy


def proxy_dtype(proxy: Proxy) -> np.dtype:
    leaves = jax.tree.leaves(replace(proxy, report=None))
    return np.dtype(next(x.dtype for x in leaves if np.issubdtype(x.dtype, np.floating)))


def _contents(path: Path) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is larger than a saved proxy may be, {_MAX_BYTES / 2**30:g} GiB.")
    foreign = ValueError(f"{path} is not a proxy that rmjax saved.")
    try:
        with safetensors.safe_open(path, framework="np") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != _FORMAT:
                raise foreign
            found = metadata.get("version", "")
            if found != str(_VERSION):
                newer = found.isdecimal() and int(found) > _VERSION
                raise ValueError(
                    f"{path} has format version {found}, and this rmjax reads up to {_VERSION}."
                    + " Upgrade rmjax." * newer
                )
            return metadata, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        with path.open("rb") as raw:
            start = raw.read(64)
        if start and not b'{"__metadata__"'.startswith(start[8:23]):
            raise foreign from error
        raise ValueError(
            f"{path} is truncated or damaged at {path.stat().st_size:,} bytes ({error})."
        ) from error


def _digest(text: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, values in sorted(arrays.items()):
        digest.update(f"{name} {values.dtype.name} {list(values.shape)}".encode())
        digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
