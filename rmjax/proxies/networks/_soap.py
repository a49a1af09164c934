"""Adam in the eigenvectors of each dense layer's gradient moments.

Vyas and others, *SOAP: Improving and Stabilizing Shampoo using Adam*. A small network reaches a
given loss in far fewer steps than under Adam, since its units' outputs are highly correlated.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._internal._arrays import matmul

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 20  # steps between eigendecompositions
_WARM_UP = 0.05  # of the steps


class _Moments(NamedTuple):
    """Of layers of one shape, each with its bias as a last row. `squares` are in the `axes`."""

    mean: Float[Array, "layers rows columns"]
    squares: Float[Array, "layers rows columns"]
    products: tuple[Float[Array, "layers rows rows"], Float[Array, "layers columns columns"]]
    axes: tuple[Float[Array, "layers rows rows"], Float[Array, "layers columns columns"]]


_State = tuple[Int[Array, ""], list[_Moments]]


@dataclasses.dataclass(frozen=True)
class Soap:
    """An optimizer of Optax's form for a dictionary of layers, each with a `kernel` and a `bias`.

    The learning rate rises to `peak`, and then falls in a straight line to 0 at the last step.
    """

    peak: float
    steps: int

    def init(self, layers: PyTree) -> _State:
        def empty(x: Array) -> _Moments:
            sides: Any = tuple(jnp.zeros((len(x), n, n), x.dtype) for n in x.shape[1:])
            return _Moments(jnp.zeros_like(x), jnp.zeros_like(x), sides, sides)

        return jnp.int32(0), [empty(_stacked(layers, names)) for names in _alike(layers)]

    def update(self, gradient: PyTree, state: _State, _: PyTree = None) -> tuple[PyTree, _State]:
        (done, before), groups = state, _alike(gradient)
        slopes = [_stacked(gradient, names) for names in groups]
        moments = [_with_gradient(*pair) for pair in zip(before, slopes, strict=True)]
        axes = jax.lax.cond(
            done % _REFRESH == 0,
            lambda: [tuple(map(_eigenvectors, x.products)) for x in moments],
            lambda: [x.axes for x in moments],
        )
        count = (done + 1).astype(slopes[0].dtype)
        rate = self.peak * jnp.minimum(count / (_WARM_UP * self.steps), 1 - done / self.steps)
        rate *= jnp.sqrt(1 - _MEMORY**count) / (1 - _MOMENTUM**count)
        updates, after = {}, []
        for names, own, slope, (left, right) in zip(groups, moments, slopes, axes, strict=True):
            turned, mean = (matmul(matmul(left.mT, x), right) for x in (slope, own.mean))
            squares = _MEMORY * own.squares + (1 - _MEMORY) * turned**2
            move = -rate * mean / (jnp.sqrt(squares) + 1e-12)
            for name, x in zip(names, matmul(matmul(left, move), right.mT), strict=True):
                updates[name] = {"kernel": x[:-1], "bias": x[-1]}
            after.append(own._replace(squares=squares, axes=(left, right)))
        return updates, (done + 1, after)


def _alike(layers: PyTree) -> list[list[str]]:
    """The layers' names, by shape. Each group compiles once."""
    groups: dict[tuple[int, ...], list[str]] = {}
    for name in sorted(layers):
        groups.setdefault(layers[name]["kernel"].shape, []).append(name)
    return list(groups.values())


def _stacked(layers: PyTree, names: list[str]) -> Float[Array, "layers rows columns"]:
    return jnp.stack([jnp.vstack([layers[name]["kernel"], layers[name]["bias"]]) for name in names])


def _with_gradient(moments: _Moments, slope: Array) -> _Moments:
    (left, right), mean = moments.products, _MOMENTUM * moments.mean + (1 - _MOMENTUM) * slope
    products = _MEMORY * left + matmul(slope, slope.mT), _MEMORY * right + matmul(slope.mT, slope)
    return moments._replace(mean=mean, products=products)


def _eigenvectors(products: Float[Array, "layers n n"]) -> Float[Array, "layers n n"]:
    return jax.lax.linalg.eigh(products, symmetrize_input=False)[0]
