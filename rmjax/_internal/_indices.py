"""Find constant indices that lie outside their array, by reading a traced computation."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

# What JAX applies to a Python index on its way to a slice.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "lt": operator.lt,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": lambda value: value,
}


def clamped_indices(jaxpr: Any) -> Iterator[tuple[int, int]]:
    """Each constant index that JAX would clamp, with the size of its axis."""
    constants: dict[Any, Any] = {}
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        values = [v.val if isinstance(v, Literal) else constants.get(v) for v in eqn.invars]
        if name in _INDEX_ARITHMETIC and all(value is not None for value in values):
            constants[eqn.outvars[0]] = _INDEX_ARITHMETIC[name](*values)
        elif name == "dynamic_slice":
            axes = zip(values[1:], eqn.params["slice_sizes"], eqn.invars[0].aval.shape, strict=True)
            for start, length, size in axes:
                if start is not None and length == 1 and not 0 <= start < size:
                    yield int(start if start > 0 else start - size), size
        for inner in jaxprs_in_params(eqn.params):
            yield from clamped_indices(inner)
