"""Other laws made from standard normal drivers: tilted ones, keys, and given scenarios."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._internal._arrays import Record, cast, matmul, on_device
from .._internal._checks import require_finite, require_weights
from .._internal._tracing import as_pytree
from ._numpy_models import Batched, is_one_array, row_shapes

KEY_DRIVERS = 4  # these stand for a key, and each gives 16 of its 64 bits
_KEY_STEPS = 2**11  # the values of those bits within one standard deviation
_RESOLUTION = 2.0**-20  # float32 tells multiples of this apart, up to 16


class Mixture(NamedTuple):
    """Several shifts of the flattened outer drivers, and their shares, for `rmjax.tilt`."""

    shifts: Float[Array, "components outer"]
    shares: Float[Array, " components"]


class Tilt(eqx.Module):
    """A law of the outer drivers, `sum_k shares[k] * N(shifts[k], diag(scales[k])^2)`."""

    shifts: Float[Array, "components outer"]
    scales: Float[Array, "components outer"]
    shares: Float[Array, " components"]

    def __call__(
        self, selector: Float[Array, "*n"], z: Float[Array, "*n outer"]
    ) -> tuple[Float[Array, "*n outer"], Float[Array, "*n"]]:
        """Tilted drivers and their likelihood ratio. The normal `selector` picks a component."""
        own = cast(jax.tree.map(jnp.asarray, self), z.dtype)
        ends = jnp.cumsum(own.shares)[:-1].reshape(-1, *[1] * selector.ndim)
        chosen = jnp.sum(uniform_from_normal(selector)[None] > ends, axis=0)
        z = own.scales[chosen] * z + own.shifts[chosen]
        return z, jnp.exp(-logsumexp(own.exponents(z), axis=0))

    def exponents(self, z: Float[Array, "*n outer"]) -> Float[Array, " components *n"]:
        """The logarithm of each component's part of this density, over the standard normal one."""
        precisions = self.scales**-2
        constants = jnp.log(jnp.maximum(self.shares, 1e-37)) - jnp.sum(
            precisions * self.shifts**2 / 2 + jnp.log(self.scales), axis=1
        )
        varying = matmul(precisions * self.shifts, z.T) + matmul((1 - precisions) / 2, z.T**2)
        return varying + constants.reshape(-1, *[1] * (z.ndim - 1))


def mixed(*parts: tuple[Tilt, float]) -> Tilt:
    """One mixture from several, each with its share."""
    scaled = [Tilt(x.shifts, x.scales, x.shares * share) for x, share in parts]
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *scaled)


class Design(NamedTuple):
    """The rows that a sampler is asked for. Transformations of samplers set `problem.design`.

    Attributes:
        scenarios: the flattened outer drivers of the rows, in order.
        weights: of those rows, if they are to be weighted back.
        stretch, stretch_along: as in `rmjax.simulate`.
        derivatives: `"needed"` as they are asked for, `"optional"` in each row, or `"off"`.
    """

    scenarios: Float[Array, "n outer"] | None = None
    weights: Float[Array, " n"] | None = None
    stretch: float = 0.0
    stretch_along: Float[Array, "count dimension"] | None = None
    derivatives: str = "needed"


def uniform_from_normal(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (1 + jax.lax.erf(z * 0.5**0.5)) / 2


def taking_drivers(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function whose last argument is a key, with `KEY_DRIVERS` drivers in its place.

    Whatever draws, stores or chooses scenarios then serves it as it is. What is lost is any order
    in the drivers: a step in one of them gives an unrelated scenario.
    """
    return Partial(_called_with_key, as_pytree(function))


def _called_with_key(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return function(*arguments[:-1], _key_of(arguments[-1]))


def _key_of(z: Float[Array, "4"]) -> PRNGKeyArray:
    """One of about 2^52. The drivers' last digits vary with the compiler, and so are left out."""
    halves = (jnp.floor(z * _KEY_STEPS).astype(jnp.int32) & 0xFFFF).astype(jnp.uint32)
    return jax.random.wrap_key_data(halves[:2] << 16 | halves[2:], impl="threefry2x32")


class GivenStates(Record):
    """One normal driver picks one of the given states, each with its probability.

    `of` gives NumPy arrays in the user's own precision, for `for_jax` or `for_numpy`.
    """

    states: PyTree
    starts: Float[Array, " n"]  # the least driver that picks each state
    probabilities: Float[Array, " n"]

    @classmethod
    def of(cls, states: PyTree, weights: ArrayLike | None) -> "GivenStates":
        states = jax.tree.map(np.array, states, is_leaf=is_one_array)
        leaves = jax.tree.leaves(states)
        lengths = {leaf.shape[:1] for leaf in leaves}
        if (
            len(lengths) != 1
            or lengths & {(), (0,)}
            or any(x.dtype.kind not in "biuf" for x in leaves)
        ):
            shapes = [f"{leaf.dtype} {leaf.shape}" for leaf in leaves]
            raise ValueError(
                f"states must be arrays of numbers with one row for each scenario; got {shapes}."
            )
        for leaf in leaves:
            require_finite(leaf, "states")
        count = len(leaves[0])
        masses: Any = np.ones(count) if weights is None else np.asarray(weights, float)
        require_weights(masses, count, "weights")
        masses = masses / masses.sum()
        below = np.clip(np.cumsum(masses) - masses, 1e-15, 1 - 1e-15)
        # Each state keeps a driver of its own, however small its probability.
        steps = np.arange(count)
        grid = np.round(scipy.special.ndtri(below) / _RESOLUTION) - steps
        starts: Any = (np.maximum.accumulate(grid) + steps) * _RESOLUTION
        return cls(states, starts, masses)

    def for_jax(self, dtype: DTypeLike) -> "GivenStates":
        """The same on JAX's device, if its types can hold the states."""
        for leaf in jax.tree.leaves(self.states):
            kind = dtype if leaf.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(leaf.dtype)
            with np.errstate(over="ignore"):
                held = leaf.astype(kind)
            if not np.all(np.isfinite(held) if leaf.dtype.kind == "f" else held == leaf):
                raise ValueError(
                    f"states reach {np.abs(leaf).max():.3g}, which {held.dtype} cannot hold."
                    " Rescale them, or turn on JAX's 64-bit types."
                )
        return on_device(self, dtype)

    def for_numpy(self) -> Batched:
        """The same choice on the host, so that a NumPy payoff gets every digit of the states."""

        def on_rows(z: Float[np.ndarray, "n 1"]) -> PyTree:
            index = np.maximum(np.searchsorted(self.starts, z[:, 0], side="right") - 1, 0)
            return jax.tree.map(lambda x: x[index], self.states)

        return Batched(on_rows, row_shapes(self.states))

    def __call__(self, z: Float[Array, "1"]) -> PyTree:
        index = jnp.maximum(jnp.searchsorted(self.starts, z[0], side="right") - 1, 0)
        return jax.tree.map(lambda x: x[index], self.states)
