"""`risk.value`: a proxy at a state in the user's own form, where its training rows support it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._internal._arrays import Record, flatten, matmul, on_device, replace
from ..._internal._checks import poison, require
from ..._internal._steps import step
from ...core._problem import Problem
from ...core._proxy import RISK_KINDS, Proxy, saved_as, without_reports
from ...proxies._fit import value_at
from ...proxies._standard import moments
from ...proxies.transforms._state import bends_of, bent

# Each part of a state has a name, a shape and a dtype. A Python constant's dtype is "".
Form = tuple[tuple[str, tuple[int, ...], str], ...]

NEEDS_PROBLEM = "a file holds no code. Give the problem too, as in rmjax.load(path, problem)."
_LANDMARKS = 256  # rows that stand for them all, each the farthest from those before it
_MARGIN = 0.5  # standard deviations, by which a state may lie beyond the rows
_GAP = 1.25  # or this times the rows' greatest distance from a landmark, if that is more
_THINNEST = 0.02  # standard deviations. A direction in which the rows vary less counts as this.
_CONSTANT = 1e-4  # of a constant, which stands for its standard deviation and allows for rounding


@saved_as("support", among=RISK_KINDS)
class Support(NamedTuple):
    """Where some states lie: in a box along their own and their principal axes, and near landmarks.

    The principal axes show a subspace, and the landmarks a curved surface or a gap.
    """

    bends: Float[Array, " known"]
    centre: Float[Array, " known"]
    spread: Float[Array, " known"]
    whitening: Float[Array, "known known"]
    box: Float[Array, "2 2*known"]
    landmarks: Float[Array, "landmarks known"]
    radius: Float[Array, ""]

    def holds(self, x: Float[Array, " known"]) -> Bool[Array, ""]:
        u = (bent(x, self.bends) - self.centre) / self.spread
        both = jnp.append(u, white := matmul(u, self.whitening))
        squares = jnp.sum(self.landmarks**2, axis=1) - 2 * matmul(self.landmarks, white)
        is_near = jnp.min(squares) + jnp.sum(white**2) <= self.radius**2
        return is_near & jnp.all((self.box[0] <= both) & (both <= self.box[1]))


@step
def support_of(x: Float[Array, "n known"], live: Bool[Array, " n"]) -> Support:
    x = jnp.where(live[:, None], x, x[jnp.argmax(live)][None])
    bends, p = bends_of(x, live), (live / jnp.sum(live)).astype(x.dtype)
    centre, spread = moments(x := bent(x, bends), p)
    spread = jnp.where(spread > 0, spread, _CONSTANT * jnp.abs(centre) + 1e-12)
    u = (x - centre[None]) / spread[None]
    variances, axes = jnp.linalg.eigh(matmul(u.T * p[None], u))
    whitening = axes * jax.lax.rsqrt(jnp.maximum(variances, _THINNEST**2))[None]
    both = jnp.hstack([u, white := matmul(u, whitening)])

    def farthest(squares: Array, _: None) -> tuple[Array, Array]:
        landmark = white[jnp.argmax(squares)]
        return jnp.minimum(squares, jnp.sum((white - landmark[None]) ** 2, axis=1)), landmark

    squares, landmarks = jax.lax.scan(farthest, jnp.full_like(p, jnp.inf), length=_LANDMARKS)
    box = jnp.stack([both.min(axis=0) - _MARGIN, both.max(axis=0) + _MARGIN])
    radius = jnp.maximum(_GAP * jnp.sqrt(jnp.max(squares)), _MARGIN)
    return Support(bends, centre, spread, whitening, box, landmarks, radius)


@saved_as("state-value", among=RISK_KINDS)
class StateValue(Record):
    """An estimate of `L` from one state, in the form that `outer` returns.

    Attributes:
        proxy: of the state's numbers or its `features`, and perhaps then of the inner drivers.
    """

    proxy: Proxy
    support: Support
    features: Callable[[PyTree], PyTree] | None
    form: Form = eqx.field(static=True)
    has_features: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, proxy: Proxy, support: Support) -> "StateValue":
        features = problem.features
        return cls(without_reports(proxy), support, features, form_of(problem), bool(features))

    def for_problem(self, problem: Problem) -> "StateValue":
        """A loaded one, with the problem's features."""
        if [x[:2] for x in form_of(problem)] != [x[:2] for x in self.form]:
            raise ValueError("This risk is of another problem, whose state has another form.")
        return replace(self, features=problem.features) if self.has_features else self

    def __call__(self, state: PyTree) -> Float[Array, ""]:
        if self.has_features and self.features is None:
            raise TypeError(f"This proxy reads the problem's features, and {NEEDS_PROBLEM}")
        dtype = jax.dtypes.canonicalize_dtype(self.support.centre.dtype)
        value, x, holds = _value_and_support(self, on_device(_parts(state, self.form), dtype))
        return poison(require(holds, lambda: self._refusal(np.asarray(x))), value)

    def _refusal(self, x: Float[np.ndarray, " known"]) -> str:
        bends, centre, spread, _, box, *_ = map(np.asarray, self.support)
        ends, scale = centre + spread * box[:, : len(x)], np.where(bends > 0, bends, 1)
        low, high = np.where(bends > 0, np.sinh(bends * ends) / scale, ends)
        names = _names((("feature", x.shape, ""),) if self.has_features else self.form)
        faults = [
            f"{names[i]} is {x[i]:.6g}, outside its range of {low[i]:.6g} to {high[i]:.6g}"
            for i in np.flatnonzero(~((low <= x) & (x <= high)))[:3]
        ]
        cause = "; ".join(faults) or "each part is within its range, but they never occur together"
        return (
            f"The proxy was fitted to no state like this one: {cause}. Make the state with"
            " problem.outer, or estimate a problem that reaches it."
        )


@functools.partial(step, work="brief")
def _value_and_support(value: StateValue, parts: list[Array]) -> tuple[Array, Array, Array]:
    if value.features is not None:
        parts = value.features([x for x, part in zip(parts, value.form, strict=True) if part[2]])
    x = flatten(parts).astype(value.support.centre.dtype)
    fixed = jax.lax.stop_gradient(x)
    return value_at(value.proxy, x).reshape(()), fixed, value.support.holds(fixed)


def form_of(problem: Problem) -> Form:
    parts = jax.tree.leaves_with_path(problem.outer.result)  # type: ignore[attr-defined]
    return tuple(
        (_name(path), getattr(x, "shape", ()), str(getattr(x, "dtype", ""))) for path, x in parts
    )


def named_numbers(state: PyTree) -> dict[str, float]:
    parts = jax.tree.leaves_with_path(state)
    names = _names(tuple((_name(path), np.shape(x), "") for path, x in parts))
    return dict(zip(names, (float(x) for _, part in parts for x in np.ravel(part)), strict=True))


def _names(form: Form) -> list[str]:
    """Of each number of a state, such as `rates[2]`."""
    return [f"{x or 'state'}{list(i) or ''}" for x, shape, _ in form for i in np.ndindex(shape)]


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _parts(state: PyTree, form: Form) -> list[Array | np.ndarray]:
    """A state's arrays in the form's order. They are found by name, and each may be a list."""
    shapes = {name: shape for name, shape, _ in form}

    def is_part(path: jax.tree_util.KeyPath, node: object) -> bool:
        return _name(path) in shapes and isinstance(node, list | tuple)

    def array(x: PyTree) -> Array | np.ndarray:
        is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x))
        return jnp.asarray(x) if is_jax else np.asarray(x, float)

    def described(shapes: dict[str, tuple[int, ...]]) -> str:
        return ", ".join(f"{name or 'an array'} of shape {x}" for name, x in shapes.items())

    leaves = jax.tree.leaves_with_path(state, is_part, is_leaf_takes_path=True)
    given = {_name(path): array(x) for path, x in leaves}
    if given.keys() != shapes.keys() or not all(
        x.shape == shapes[name] or x.size == math.prod(shapes[name]) == 1
        for name, x in given.items()
    ):
        raise ValueError(
            f"Expected one state as outer returns it: {described(shapes)}. Got"
            f" {described({name: x.shape for name, x in given.items()}) or 'nothing'}."
            " For many states, use jax.vmap."
        )
    return [given[name].reshape(shape) for name, shape in shapes.items()]
