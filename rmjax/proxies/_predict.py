"""A proxy's values on many rows, in code that depends on neither the model nor the rows' number."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._internal._batching import map_in_chunks
from .._internal._checks import is_traced
from .._internal._steps import outermost
from ..core._proxy import Proxy, without_reports
from .closed_form._conditional import conditional


def predict(proxy: Proxy, x: Float[Any, "n known"]) -> Float[Any, " n *outputs"]:
    """The proxy at each row. Given only its leading inputs, its mean over normal other ones."""
    found = None
    if hasattr(proxy, "_on_rows") and outermost() and not is_traced((proxy, x)):
        found = proxy._on_rows(np.asarray(x))  # a proxy that needs float64 has a way on the host
    return map_in_chunks(Partial(value_at, without_reports(proxy)), x) if found is None else found


def predict_slopes(proxy: Proxy, x: Float[Any, "n inputs"]) -> Float[Array, "n *outputs inputs"]:
    return map_in_chunks(Partial(_slopes, without_reports(proxy)), x)


def value_at(proxy: Proxy, x: Float[Array, " known"]) -> Array:
    return proxy(x) if len(x) == proxy.inputs else conditional(proxy, x)


def _slopes(proxy: Proxy, x: Float[Array, " inputs"]) -> Array:
    return jax.jacrev(proxy)(x)
