"""Positions as one vector of losses, and weights in the form that the user gave the positions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ..._internal._arrays import as_float, flatten, joined, on_device, replace, reshaped, take_rows
from ..._internal._tracing import Traced
from ...core._problem import Problem, driver_dtype, like_inner
from ...core._reading import after_outer, check_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """The PyTree that the positions come in, and the shapes of its arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def names(self) -> list[str]:
        """Such as `"swap"`, `"calls[2]"`, or `"2"` in a plain vector."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        found = []
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            for index in np.ndindex(shape):
                place = ",".join(map(str, index))
                plain = not name and len(index) < 2
                found.append((place or "0") if plain else name + f"[{place}]" * bool(index))
        return found

    def vector(self, given: PyTree, name: str, dtype: DTypeLike) -> Float[Array, " positions"]:
        """A value for each position. One number stands for a whole array, or for all."""
        if _is_number(given):
            given = self.structure.unflatten([given] * len(self.shapes))
        try:
            parts = [as_float(part) for part in self.structure.flatten_up_to(given)]
            fits = all(x.shape in ((), shape) for x, shape in zip(parts, self.shapes, strict=True))
        except (TypeError, ValueError):
            fits = False
        if not fits:
            like = f"the form of the positions, of shapes {self.structure.unflatten(self.shapes)}"
            raise ValueError(f"{name} must be one number, or have {like}.")
        whole = [
            take_rows(reshaped(part, part.size), np.arange(math.prod(shape)) % max(part.size, 1))
            for part, shape in zip(on_device(parts, dtype), self.shapes, strict=True)
        ]
        return joined(whole)

    def tree(self, vector: Float[Array, " positions"]) -> PyTree:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return self.structure.unflatten(
            reshaped(take_rows(vector, np.s_[start:end]), *shape)
            for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)
        )


def with_positions(problem: Problem, positions: Callable[..., PyTree]) -> tuple[Problem, Form]:
    """A traced problem whose payoff is the vector of the positions' losses, and their form."""
    outer: Any = problem.outer
    shapes, dtype = [problem.outer_shape, problem.inner_shape], driver_dtype(problem)
    forms: list[Form] = []
    losses = Partial(_losses, forms.append, like_inner(problem, positions))
    check = check_of(positions, *shapes)
    inner = check.read("positions", losses, outer.result, jax.ShapeDtypeStruct(shapes[1], dtype))
    if isinstance(outer, Traced):
        check.run("positions", inner, Partial(after_outer, outer), shapes, dtype)
    return replace(problem, inner=inner, tilts={}), forms[0]


def _is_number(x: object) -> bool:
    return np.isscalar(x) or getattr(x, "shape", None) == ()


def _losses(
    note: Callable[[Form], None], positions: Callable[..., PyTree], state: PyTree, z: Array
) -> Float[Array, " positions"]:
    found = positions(state, z)
    if type(found) in (list, tuple) and all(map(_is_number, found)):
        found = jnp.array(found)
    parts, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, found))
    if not sum(part.size for part in parts) or any(map(jnp.iscomplexobj, parts)):
        raise ValueError("positions must return real losses, at least one, in an array or a dict.")
    note(Form(structure, tuple(part.shape for part in parts)))
    return flatten([part.astype(z.dtype) for part in parts])
