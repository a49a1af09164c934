"""A proxy that knows what its inputs are called, and where it was trained."""

import equinox as eqx
from jaxtyping import Array, Float

from ..core._proxy import Proxy, saved_as


@saved_as(
    "named", lambda x: len(x.names) == x.inputs and all(isinstance(name, str) for name in x.names)
)
class Named(Proxy):
    """`inner`, with the names of its inputs and target, and the range of each input if known."""

    inner: Proxy
    names: tuple[str, ...] = eqx.field(static=True)
    target: str = eqx.field(static=True, default="")
    bounds: Float[Array, "2 inputs"] | None = None

    @property
    def inputs(self) -> int:
        return self.inner.inputs

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self.inner.evaluate(x)

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        return self.inner.expect(mean, loadings)

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        return self.inner._condition(known)


def input_names(proxy: Proxy) -> tuple[str, ...]:
    """A proxy's own names, or else `x1`, `x2` and so on."""
    if isinstance(proxy, Named):
        return proxy.names
    return tuple(f"x{place + 1}" for place in range(proxy.inputs))
