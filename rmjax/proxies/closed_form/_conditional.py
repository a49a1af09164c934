"""Closed-form conditional expectations of proxies of normal drivers, and of some others."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from ..._internal._arrays import cast
from ..._internal._checks import poison, require, require_count
from ...core._proxy import Proxy, as_point, no_closed_form
from ._relu import ReluNetwork


def conditional(proxy: Proxy, x_known: Float[ArrayLike, " known"]) -> Float[Array, "*outputs"]:
    """The mean of a proxy over its later inputs, when the leading ones are known.

    It is `E[proxy(X) | the leading coordinates of X]` for independent standard normals `X`.

    With no coordinate known this is today's value; with all of them it is the proxy itself.

    Args:
        proxy: one with a closed form, such as a polynomial or a `proxies.relu` network.
        x_known: the values of the leading inputs.

    >>> import jax, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (50, 2))
    >>> sample = rmjax.Sample(x, x[:, 0] + x[:, 1] ** 2)
    >>> proxy = rmjax.proxies.polynomial(degree=2)(jax.random.key(1), sample)
    >>> round(float(rmjax.conditional(proxy, [5.0])), 2)
    6.0
    """
    known = _known_inputs(proxy, x_known)
    return cast(proxy, known.dtype)._condition(known)


def _known_inputs(proxy: Proxy, x_known: ArrayLike) -> Float[Array, " known"]:
    if not isinstance(proxy, Proxy):
        raise TypeError(no_closed_form(type(proxy).__name__))
    known = as_point(x_known)
    # A matrix could be one path or a batch of first dates, unless it has a single row.
    if known.size > proxy.inputs or (known.ndim > 1 and len(known) > 1):
        raise ValueError(
            f"x_known must be one vector of at most {proxy.inputs} inputs; got shape {known.shape}."
            " Flatten a path with ravel(); for a batch, use jax.vmap."
        )
    return known.ravel()


def fourier_conditional(
    proxy: Proxy,
    x_known: Float[ArrayLike, " known"],
    cumulant: Callable[[Complex[Array, "*shape"]], Complex[Array, "*shape"]],
    *,
    damping: float = 0.5,
    nodes: int = 2_048,
) -> Float[Array, ""]:
    """`rmjax.conditional` for independent drivers of any known law, by a Fourier integral.

    Each unit is `E[max(Y, 0)] = 1 / (2 pi) * integral of E[exp(s Y)] / s^2` along a vertical line
    of `s`, equation 16 of Fernandez-Arjona and Filipović, *A machine learning approach to
    portfolio pricing and risk management for high-dimensional problems*. The line lies on the
    side where the option is out of the money, and parity gives the other.

    Args:
        proxy: a network from `proxies.relu`.
        cumulant: `s -> log E[exp(s X)]`, elementwise on complex arrays. Its argument's last axis
            runs over all the inputs, so each may have its own law.
        damping: the cumulant must be finite for real arguments up to this size, of either sign.
            The defaults suit drivers with a variance near one.
        nodes: the number of points in the trapezoidal rule. Drivers with atoms need many: their
            error falls only like `1 / nodes`, from about `1 / (nodes * damping)` of a unit's
            standard deviation.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jax.random.laplace(jax.random.key(0), (2_000, 2))
    >>> proxy = rmjax.proxies.relu(width=8)(jax.random.key(1), rmjax.Sample(x, jnp.abs(x[:, 1])))
    >>> round(float(rmjax.fourier_conditional(proxy, [0.0], lambda s: -jnp.log(1 - s**2))), 1)
    1.0
    """
    if not isinstance(proxy, ReluNetwork):
        raise TypeError(f"Equation 16 needs a proxy from proxies.relu; got {type(proxy).__name__}.")
    require(damping > 0, f"damping must be positive; got {damping}.")
    nodes = require_count(nodes, "nodes", minimum=16)
    known = _known_inputs(proxy, x_known)
    network, dtype = cast(proxy, known.dtype), jnp.result_type(known.dtype, jnp.complex64)
    unknown = jnp.arange(proxy.inputs) >= len(known)

    def cumulants(s: Array) -> Array:
        # Formulas such as sinh(s) / s fail at 0, where every cumulant is 0.
        return jnp.where(s == 0, 0, cumulant(jnp.where(s == 0, damping, s).astype(dtype)))

    edges = jnp.stack([cumulants(jnp.where(unknown, sign * damping, 0)) for sign in (1, -1)])
    valid = require(
        jnp.isfinite(edges) & (jnp.abs(edges.imag) < 1e-3),
        f"The cumulant is not finite and real at +-{damping}. Use a smaller damping.",
    )
    # The drivers' means, by Cauchy's formula on a circle around 0.
    circle = damping / 2 * jnp.exp(2j * jnp.pi * jnp.arange(64) / 64).astype(dtype)[:, None]
    means = jnp.mean(cumulants(circle * unknown[None]) / circle, axis=0).real

    centres, rest = network._split(known)
    slopes = jnp.pad(rest, ((len(known), 0), (0, 0))).T
    sizes = jnp.sqrt(jnp.sum(slopes**2, axis=1) + network.rounding**2)
    step = damping / 4  # aliasing is of the order exp(-2 pi damping / step)
    heights = (jnp.arange(nodes, dtype=known.dtype) + 0.5) * step

    def transforms(unit: tuple[Array, Array]) -> Array:
        slope, size = unit
        s = jnp.stack([damping + 1j * heights, -damping + 1j * heights])
        exponent = jnp.sum(cumulants(s[..., None] * slope[None, None] / size), axis=-1)
        exponent += (s * network.rounding / size) ** 2 / 2 - s * jnp.sum(slope * means) / size
        return jnp.where(jnp.isfinite(exponent), jnp.exp(exponent), 0) / s**2

    safe = jnp.where(sizes > 0, sizes, 1)
    table = jax.lax.map(transforms, (slopes, safe))  # the same for every x_known
    forwards = centres + jnp.sum(slopes * means[None], axis=1)
    money = (forwards / safe)[:, None]
    waves = jnp.exp(-damping * jnp.abs(money) + 1j * money * heights[None])
    outside = jnp.sum((jnp.where(money > 0, table[:, 1], table[:, 0]) * waves).real, axis=1)
    values = jnp.maximum(forwards, 0) + sizes * outside * step / jnp.pi
    point = jnp.where(unknown, means, jnp.pad(known, (0, proxy.inputs - len(known))))
    return poison(valid, network._total(values, point))
