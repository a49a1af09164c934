"""A proxy behind a linear reduction of its inputs."""

from jaxtyping import Array, Float

from .._internal._arrays import matmul
from ..core._proxy import Proxy, saved_as


@saved_as("projected")
class Projected(Proxy):
    """`inner((x - centre) @ directions)`. It has a closed form whenever `inner` has."""

    centre: Float[Array, " inputs"]
    directions: Float[Array, "inputs rank"]
    inner: Proxy

    @property
    def inputs(self) -> int:
        return len(self.centre)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self.inner(matmul(x - self.centre, self.directions))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        reduced = matmul(mean - self.centre, self.directions)
        return self.inner.expect(reduced, matmul(self.directions.T, loadings))
