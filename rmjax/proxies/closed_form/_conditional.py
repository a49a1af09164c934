"""Closed-form conditional expectations of proxies of normal drivers."""

from jaxtyping import Array, ArrayLike, Float

from ..._internal._arrays import cast
from ...core._proxy import Proxy, as_point, no_closed_form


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
    known = known_inputs(proxy, x_known)
    return cast(proxy, known.dtype)._condition(known)


def known_inputs(proxy: Proxy, x_known: ArrayLike) -> Float[Array, " known"]:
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
