"""A proxy's values on many rows, in code that depends on neither the model nor the rows' number."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._internal._batching import map_in_chunks
from .._internal._checks import is_traced
from .._internal._host import one_thread
from .._internal._steps import outermost
from ..core._proxy import Proxy, without_reports
from .closed_form._conditional import conditional


def predict(proxy: Proxy, x: Float[Any, "n known"]) -> Float[Any, " n *outputs"]:
    """The proxy at each row. Given only its leading inputs, its mean over normal other ones."""
    return _on_rows(proxy, x, "_on_rows", _value)


def predict_slopes(proxy: Proxy, x: Float[Any, "n inputs"]) -> Float[Any, "n *outputs inputs"]:
    return _on_rows(proxy, x, "_slopes_on_rows", _slopes)


@one_thread()
def _on_rows(proxy: Proxy, x: Any, shortcut: str, one: Any) -> Any:
    """A proxy may have a method for NumPy rows, which gives None where it does not apply."""
    found = None
    if hasattr(proxy, shortcut) and outermost() and not is_traced((proxy, x)):
        found = getattr(proxy, shortcut)(np.asarray(x))
    return map_in_chunks(Partial(one, without_reports(proxy)), x) if found is None else found


def _value(proxy: Proxy, x: Float[Array, " known"]) -> Array:
    return proxy(x) if len(x) == proxy.inputs else conditional(proxy, x)


def _slopes(proxy: Proxy, x: Float[Array, " inputs"]) -> Array:
    return jax.jacrev(proxy)(x)
