"""Regress-later on the state and the inner drivers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._internal._arrays import matmul, replace
from ..._internal._checks import is_traced
from ..._internal._steps import step
from ...core._proxy import Fit, Proxy, require_fit, saved_as
from ...core._sample import Sample, probabilities, take_rows
from .._fit import fitted, refuse_own_inputs, wrap

_LEAST_ROWS = 16
_NEIGHBOURS = 64
_CHANCE = 1e-5  # of so long a run, among rows like its neighbours


class Settled(NamedTuple):
    """The loss is `losses[0, j]` where input `j` is over `limits[0, j]`; row 1 is for its negative.

    Without such a region, a limit is the largest number there is.
    """

    limits: Float[Array, "2 known"]
    losses: Float[Array, "2 known"]

    def beyond(self, x: Float[Array, "*n inputs"]) -> Bool[Array, "*n 2*known"]:
        known = x[..., : self.limits.shape[1]]
        both = jnp.concatenate([known, -known], axis=-1)
        return both > jnp.broadcast_to(self.limits.ravel(), both.shape)

    def applied(self, x: Float[Array, " inputs"], value: Float[Array, ""]) -> Float[Array, ""]:
        beyond = self.beyond(x)
        own = jnp.max(jnp.where(beyond, self.losses.ravel(), -jnp.inf))
        return jnp.where(jnp.any(beyond), own, value)


def find_settled(
    x: Float[Array, "n known"],
    y: Float[Array, " n"],
    live: Bool[Array, " n"],
    tried: Bool[Array, " known"],
) -> Settled:
    """Where every loss beyond some value of one input is the same, and those before it are not."""
    none, count = jnp.finfo(x.dtype).max, jnp.sum(live)

    def region(column: Array) -> tuple[Array, Array]:
        column = jnp.where(live, column, -jnp.inf)
        loss = y[jnp.argmax(column)]
        edge = jnp.max(jnp.where(y != loss, column, -jnp.inf))
        run = jnp.sum(column > edge)

        def limit() -> Array:
            inside = jnp.where(column <= edge, column, -jnp.inf)
            nearest = jax.lax.top_k(inside, min(_NEIGHBOURS, len(y)))[1]
            rare = jnp.mean(y[nearest] == loss) ** jnp.minimum(run, 4 * _NEIGHBOURS) < _CHANCE
            gap = jnp.min(jnp.where(column > edge, column, jnp.inf)) - edge
            return jnp.where(rare, edge + gap / 2, none)

        long = (run >= _LEAST_ROWS) & (count - run >= _NEIGHBOURS)
        return jax.lax.cond(long, limit, lambda: jnp.asarray(none)), loss

    limits, losses = (part.reshape(2, -1) for part in jax.lax.map(region, jnp.vstack([x.T, -x.T])))
    found = Settled(jnp.where(tried[None], limits, none), losses)
    enough = jnp.sum(live & ~found.beyond(x).any(axis=1)) >= _NEIGHBOURS
    return Settled(jnp.where(enough, found.limits, none), losses)


_LINEAR_SHARE = (
    0.1  # of a positive input's typical size, below which its logarithm gives way to a line
)


def _consistent(x: Any) -> bool:
    regions = {None if part is None else part.shape for part in (x.limits, x.losses)}
    return 0 < x.known <= x.inputs == len(x.bends) and regions in ({None}, {(2, x.known)})


@saved_as("in-state", _consistent)
class InState(Proxy):
    """`inner` of the state's `known` numbers, and then the inner drivers.

    An input with a bend `b > 0` enters as `asinh(b x) / b`, which is a logarithm away from zero.
    `limits` and `losses` are those of any regions in which the loss is `Settled`.
    """

    inner: Proxy
    bends: Float[Array, " inputs"]
    known: int = eqx.field(static=True)
    limits: Float[Array, "2 known"] | None = None
    losses: Float[Array, "2 known"] | None = None

    @property
    def inputs(self) -> int:
        return self.inner.inputs

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self._settled(x, self.inner.evaluate(bent(x, self.bends)))

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        if len(known) < self.known:
            raise ValueError(f"This proxy needs the whole state, {self.known} numbers.")
        if len(known) == self.inputs:
            return self.evaluate(known)
        return self._settled(known, self.inner._condition(bent(known, self.bends[: len(known)])))

    def _settled(self, x: Array, value: Array) -> Array:
        return value if self.limits is None else Settled(self.limits, self.losses).applied(x, value)  # type: ignore[arg-type]


def in_state(fit: Fit, *, logarithms: bool = True) -> Fit:
    """Fit on the state and the inner drivers, in place of all the drivers.

    A fat tail or a jump is a rough function of the outer drivers, but the loss is usually a smooth
    function of the state that they lead to. The inner drivers stay among the inputs, so the labels
    are still free of noise, and `E[proxy | state]` keeps the fit's closed form. Derivatives are
    taken with respect to the state.

    Where the loss is one constant beyond some value of one input, as after a knock-out or a
    default, the proxy is exactly that constant, and `fit` sees only the other rows. Under `jit` it
    sees those rows with the weight 0.

    It needs a sample from `rmjax.sampler`, or one whose inputs are the state alone.

    Args:
        logarithms: let inputs that are never negative, such as prices, enter by their logarithm,
            which draws in a heavy upper tail and makes a product of price and return a sum.
    """
    require_fit(fit)
    if logarithms:
        refuse_own_inputs("in_state, or give logarithms=False", fit)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        view = state_view(sample)
        if view is None:
            raise ValueError(
                "proxies.in_state needs the rows' states, and this sample has only their drivers."
                " Draw it with rmjax.sampler, and put in_state outside any PCA."
            )
        known = view.origin.known or view.x.shape[1]
        rows = view.x, view.y, view.dydx, view.hints
        arrays, bends, settled, free = _prepared(*rows, known, logarithms and not view.reduced)
        view = replace(view, objective=sample.objective, reduced=logarithms, **arrays)
        if is_traced(free):
            view = replace(view, weights=probabilities(view) * free)
        elif np.all(np.asarray(free)):
            settled = None
        else:
            view = take_rows(view, np.flatnonzero(free))
        inner = fitted(fit, key, view)
        return InState(inner, bends, known, *(settled or ()), report=inner.report)

    return wrap("proxies.in_state", fit, run, inputs="state")


def state_view(sample: Sample) -> Sample | None:
    """The rows with the state among their inputs, if the sample has it."""
    return sample.in_state if sample.origin.drivers else sample


def bends_of(x: Float[Array, "n known"], live: Bool[Array, " n"]) -> Float[Array, " known"]:
    """For inputs that are never negative and mostly positive, from their geometric mean; else 0."""
    p = (live / jnp.sum(live)).astype(x.dtype)
    share = matmul(p, (x > 0).astype(x.dtype))
    typical = jnp.exp(matmul(p, jnp.log(jnp.where(x > 0, x, 1))) / share)
    positive = jnp.all((x >= 0) | ~live[:, None], axis=0) & (share > 0.5)
    return jnp.where(positive, 1 / (_LINEAR_SHARE * typical), 0)


def bent(x: Float[Array, "*n inputs"], bends: Float[Array, " inputs"]) -> Float[Array, "*n inputs"]:
    bends = jnp.broadcast_to(bends, x.shape)
    return jnp.where(bends > 0, jnp.arcsinh(bends * x) / jnp.where(bends > 0, bends, 1), x)


@step
def _prepared(
    x: Array, y: Array, dydx: Array | None, hints: Array | None, known: int, logarithms: bool
) -> tuple[dict[str, Any], Array, Settled | None, Bool[Array, " n"]]:
    """The sample's new arrays, the bends, any settled regions, and the rows outside those."""
    free, settled = jnp.ones(len(x), bool), None
    if y.ndim == 1:
        settled = find_settled(x[:, :known], y, free, jnp.ones(known, bool))
        free = ~settled.beyond(x).any(axis=1)
    bends = jnp.pad(bends_of(x[:, :known], free) * logarithms, (0, x.shape[1] - known))
    stretch = jnp.hypot(1, bends[None] * x).reshape(len(x), *[1] * (y.ndim - 1), -1)
    slopes = jax.tree.map(lambda slopes: slopes * stretch, {"dydx": dydx, "hints": hints})
    return slopes | {"x": bent(x, bends)}, bends, settled, free
