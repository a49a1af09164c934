"""Simulation for a NumPy model, which gets the rows of many batches in one request."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._internal._arrays import on_device, taken
from ..._internal._steps import require_values, step
from ...core._problem import Problem
from ...sampling._evaluate import inputs_of, losses_of, states_of
from ...sampling._nets import Net
from ...sampling._pool import Batch
from ._simulate import REACH, Observed, PathLaw
from ._value import Martingale

_REQUEST_NUMBERS = 2**26


def observe_outside(
    nets: Net, problem: Problem, batches: Batch, law: PathLaw, count: Int[Array, ""]
) -> Observed:
    """`observe` for a stack of batches, with a net for each."""
    require_values("A NumPy model", nets, batches)
    size, used = batches.z.shape[1], np.s_[:, : int(count)]
    z_inner, ratios = _paths(nets, law, size, 1)
    states, losses = _losses(problem, *taken((batches.z, z_inner), used))
    inputs = np.asarray(inputs_of(problem, states, losses.dtype)).reshape(*losses.shape[:2], -1)
    padding = (0, 0), (0, size - int(count)), (0, 0)
    losses, inputs = on_device([np.pad(x, padding) for x in (losses, inputs)])
    z_inner, ratios, losses = taken((z_inner, ratios, losses), np.s_[:, :, 0])
    return Observed(z_inner, ratios, losses, inputs, {})


def residuals_outside(
    nets: Net,
    problem: Problem,
    martingale: Martingale | None,
    batches: Batch,
    law: PathLaw,
    count: int,
    paths: int,
) -> Float[Array, "batches batch"]:
    """The residuals of `simulate` for a stack of batches, with a net for each."""
    require_values("A NumPy model", nets, batches)
    found = np.zeros(batches.guesses.shape, batches.z.dtype)
    together = max(_REQUEST_NUMBERS // (count * paths * problem.dimension), 1)
    for start in range(0, len(found), together):
        part = slice(start, start + together)
        z, guesses = taken((batches.z, batches.guesses), np.s_[part, :count])
        z_inner, ratios = _paths(taken(nets, part), law, count, paths)
        losses = on_device(_losses(problem, z, z_inner)[1])
        found[part, :count] = _residuals(martingale, z, guesses, z_inner, losses, ratios)
    return on_device(found)


@step
def _paths(nets: Net, law: PathLaw, count: int, paths: int) -> tuple[Array, Array]:
    """They are kept within reach, since a NumPy model must give a finite loss on every row."""

    def of_batch(net: Net) -> tuple[Array, Array]:
        z, ratios = law.paths(net, net.offsets(jnp.arange(count * paths)), 1)
        z = jnp.clip(z.T, -REACH, REACH).reshape(count, paths, len(z))
        return z, ratios.reshape(count, paths)

    return jax.lax.map(of_batch, nets)


def _losses(
    problem: Problem,
    z: Float[Array, "batches n outer"],
    z_inner: Float[Array, "batches n paths inner"],
) -> tuple[PyTree, Float[np.ndarray, "batches n paths"]]:
    """The scenarios' states, and their losses."""
    *shape, size = z_inner.shape
    states = states_of(problem, np.asarray(z).reshape(-1, z.shape[2]))
    repeated = jax.tree.map(lambda x: np.repeat(x, shape[2], axis=0), states)
    losses = losses_of(problem, repeated, np.asarray(z_inner).reshape(math.prod(shape), size))
    return states, np.asarray(losses).reshape(shape)


@step
def _residuals(
    martingale: Martingale | None,
    z: Array,
    guesses: Array,
    z_inner: Array,
    losses: Array,
    ratios: Array,
) -> Array:
    controls = guesses[..., None]
    if martingale is not None:
        on_paths = jax.vmap(jax.vmap(martingale.on_path, (None, 0)))
        controls = jax.lax.map(lambda x: on_paths(*x), (z, z_inner))
    return jnp.mean(ratios * (losses - controls), axis=2)
