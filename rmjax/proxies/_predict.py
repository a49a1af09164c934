"""A proxy's values on many rows, in code that depends on neither the model nor the rows' number."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._internal._batching import map_rows
from .._internal._checks import is_traced
from .._internal._host import map_chunks, outermost
from ..core._proxy import Proxy, without_reports
from .closed_form._conditional import conditional

_ROWS = 2_048


def predict(proxy: Proxy, x: Float[Any, "n known"]) -> Float[Any, " n *outputs"]:
    """The proxy at each row. Given only its leading inputs, its mean over normal other ones."""
    if outermost() and not is_traced((proxy, x)) and hasattr(proxy, "_on_rows"):
        return proxy._on_rows(np.asarray(x))
    return _mapped(Partial(_value, without_reports(proxy)), x)


def predict_slopes(proxy: Proxy, x: Float[Any, "n inputs"]) -> Float[Any, "n *outputs inputs"]:
    if outermost() and not is_traced((proxy, x)) and hasattr(proxy, "_slopes_on_rows"):
        return proxy._slopes_on_rows(np.asarray(x))
    return _mapped(Partial(_slopes, without_reports(proxy)), x)


def _mapped(function: Any, x: Any) -> Any:
    if is_traced((function, x)) or not outermost():
        return map_rows(function, x)
    size = _ROWS if len(x) > 64 else 64
    return map_chunks(lambda rows: map_rows(function, rows, task=None), x, size)


def _value(proxy: Proxy, x: Float[Array, " known"]) -> Array:
    return proxy(x) if len(x) == proxy.inputs else conditional(proxy, x)


def _slopes(proxy: Proxy, x: Float[Array, " inputs"]) -> Array:
    return jax.jacrev(proxy)(x)
