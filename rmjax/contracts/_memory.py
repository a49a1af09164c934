"""A contract whose state omits something of the past, with one more number that supplies it.

That number is its memory: the later amounts when the known drivers are kept and the others take
fixed values. It holds a fixing, an average or a barrier as the contract itself uses it, so the
regression needs no guess at its form.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._internal._arrays import on_device
from .._internal._checks import Valid
from ._traced import CrossSection, Date, TracedContract, fixed_normals, rotated, unrotated

_FUTURES, _MOST_EVALUATIONS = 32, 4_096  # of the paths: for one date's memory, and for all


class Memory(eqx.Module):
    """The mean over `futures` of the later amounts: their sum, or the largest for an option.

    Attributes:
        first: the date at which each of the contract's drivers is known.
        futures: values for the drivers that are not known yet.
    """

    contract: TracedContract
    first: Int[Array, " drivers"]
    futures: Float[Array, "futures drivers"]
    exercisable: bool

    def __call__(self, z: Float[Array, " drivers"], date: Date) -> Float[Array, ""]:
        """`z` are the user's drivers."""
        contract, dates = self.contract, jnp.arange(self.contract.dates)
        own = rotated(contract.rotation, z)

        def later(future: Array) -> Array:
            amounts = contract.paid(jnp.where(self.first <= date, own, future))
            if self.exercisable:
                return jnp.max(jnp.where(dates > date, amounts, amounts[-1]))
            return jnp.sum(jnp.where(dates > date, amounts, 0))

        return jax.vmap(later)(self.futures).mean()


def memories(contract: TracedContract, first: Array, exercisable: bool) -> list[Memory]:
    """A cheap one, which serves for amounts that add up, and one that sees options too."""
    pairs = np.clip(_MOST_EVALUATIONS // contract.dates, 2, _FUTURES) // 2
    draws = fixed_normals((pairs, contract.drivers), contract.dtype)
    choices = 0 * draws[:1], np.concatenate([draws, -draws])
    return [Memory(contract, first, on_device(x), exercisable) for x in choices]


class Remembering(TracedContract):
    """A contract whose state is a pair: the user's state, and its memory."""

    @property
    def inputs(self) -> int:
        return super().inputs + 1

    def states(self, z: Float[Array, " drivers"]) -> PyTree:
        recall = Partial(self.memory, unrotated(self.rotation, z))
        return super().states(z), jax.lax.map(recall, jnp.arange(self.dates))

    def at(self, date: Date, state: PyTree) -> CrossSection:
        _, amount, slopes = super().at(date, state[0])
        return CrossSection(self.flat(state), amount, jnp.pad(slopes, (0, 1)))

    def section(self, z: Float[Array, " drivers"], date: Date) -> CrossSection:
        own = jax.tree.map(lambda x: x[date], super().states(z))
        return self.at(date, (own, Partial(self.memory)(unrotated(self.rotation, z), date)))

    def checked_date(self, date: Int[ArrayLike, ""]) -> tuple[Date, Valid]:
        raise ValueError(
            "This contract's state omits something of the past that bears on its later amounts,"
            " such as a fixing, a running average or whether a barrier was hit. The figures allow"
            " for that, but no function of the state alone can. Put it in the state."
        )


def remembering(contract: TracedContract, memory: Memory | None) -> TracedContract:
    if memory is None:
        return contract
    parts = contract.paths, contract.amount, contract.slopes, contract.shape, contract.dtype
    return Remembering(*parts, contract.rotation, memory)
