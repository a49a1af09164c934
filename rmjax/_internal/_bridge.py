"""A Brownian motion built from its end inwards."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def bridged_drivers(
    z: Float[Array, " steps *rest"], dates: Float[Array, " steps+1"]
) -> Float[Array, " steps *rest"]:
    """The motion's standardised steps. `z[0]` sets its end, and later rows halve the gaps."""
    steps = len(z)
    clock = dates.reshape(-1, *[1] * (z.ndim - 1))
    path = jnp.concatenate([jnp.zeros_like(z[:1]), jnp.sqrt(clock[-1:]) * z[:1]])
    places, used = np.array([0, steps]), 1
    while used < steps:
        gaps = np.flatnonzero(np.diff(places) > 1)
        left, right = places[gaps], places[gaps + 1]
        middle = (left + right) // 2
        share = (clock[middle] - clock[left]) / (clock[right] - clock[left])
        deviation = jnp.sqrt(share * (clock[right] - clock[middle]))
        new = path[gaps] + share * (path[gaps + 1] - path[gaps])
        new += deviation * z[used : used + len(gaps)]
        places, used = np.append(places, middle), used + len(gaps)
        path, places = jnp.concatenate([path, new])[np.argsort(places)], np.sort(places)
    return jnp.diff(path, axis=0) / jnp.sqrt(jnp.diff(clock, axis=0))
