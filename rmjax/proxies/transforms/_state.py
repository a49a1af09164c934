"""Regress-later on the state and the inner drivers."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._internal._arrays import matmul, replace, take_rows
from ..._internal._checks import is_traced
from ..._internal._steps import step
from ...core._proxy import Fit, Proxy, require_fit, saved_as
from ...core._sample import Sample, probabilities
from .._fit import fitted, refuse_own_inputs, wrap

# Below this share of a positive input's typical size, its logarithm gives way to a straight line.
_LINEAR_SHARE = 0.1
# A run of equal losses at the end of an input's range counts as a settled region if it has so many
# rows, and if rows like its nearest neighbours would give such a run with no more than this chance.
_LEAST_RUN, _NEIGHBOURS, _CHANCE = 16, 64, 1e-5
_LONGEST_RUN = 4 * _NEIGHBOURS  # the neighbours cannot tell the chance of a longer one


def _is_valid(proxy: "InState") -> bool:
    regions = {None if part is None else part.shape for part in (proxy.limits, proxy.losses)}
    fits = 0 < proxy.known <= proxy.inputs == len(proxy.bends)
    return fits and regions in ({None}, {(2, proxy.known)})


@saved_as("in-state", _is_valid)
class InState(Proxy):
    """`inner` of the state's `known` numbers, and then the inner drivers.

    Attributes:
        bends: an input with a bend `b > 0` enters as `asinh(b x) / b`, a logarithm away from zero.
        limits, losses: the loss is settled at `losses[0, j]` where input `j` exceeds
            `limits[0, j]`, and at `losses[1, j]` where its negative exceeds `limits[1, j]`.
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
        return self._unless_settled(x, self.inner.evaluate(bent(x, self.bends)))

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        if len(known) < self.known:
            raise ValueError(f"This proxy needs the whole state, {self.known} numbers.")
        if len(known) == self.inputs:
            return self.evaluate(known)
        mean = self.inner._condition(bent(known, self.bends[: len(known)]))
        return self._unless_settled(known, mean)

    def _unless_settled(self, x: Float[Array, " inputs"], value: Array) -> Array:
        if self.limits is None or self.losses is None:
            return value
        beyond = _beyond(self.limits, x)
        return jnp.where(beyond.any(), jnp.max(jnp.where(beyond, self.losses, -jnp.inf)), value)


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
        slopes = {"dydx": view.dydx, "hints": view.hints}
        found = _prepared(view.x, view.y, slopes, known, logarithms and not view.reduced)
        view = replace(view, objective=sample.objective, reduced=logarithms, **found.fields)
        if is_traced(found.unsettled):
            view = replace(view, weights=probabilities(view) * found.unsettled)
        elif np.all(np.asarray(found.unsettled)):
            found = found._replace(limits=None, losses=None)
        else:
            view = take_rows(view, np.flatnonzero(found.unsettled))
        inner = fitted(fit, key, view)
        return InState(inner, found.bends, known, found.limits, found.losses, report=inner.report)

    return wrap("proxies.in_state", fit, run, inputs="state")


def state_view(sample: Sample) -> Sample | None:
    """The rows with the state among their inputs, if the sample has it."""
    return sample.in_state if sample.origin.drivers else sample


def rows_for(proxy: Proxy, sample: Sample) -> Sample:
    """The sample that a proxy was fitted to, in the inputs that the proxy reads."""
    return (state_view(sample) or sample) if isinstance(proxy, InState) else sample


def bends_of(x: Float[Array, "n known"], live: Bool[Array, " n"]) -> Float[Array, " known"]:
    """From the geometric mean of each input that is never negative and mostly positive; else 0."""
    p = (live / jnp.sum(live)).astype(x.dtype)
    share = matmul(p, (x > 0).astype(x.dtype))
    typical = jnp.exp(matmul(p, jnp.log(jnp.where(x > 0, x, 1))) / share)
    positive = jnp.all((x >= 0) | ~live[:, None], axis=0) & (share > 0.5)
    return jnp.where(positive, 1 / (_LINEAR_SHARE * typical), 0)


def bent(x: Float[Array, "*n inputs"], bends: Float[Array, " inputs"]) -> Float[Array, "*n inputs"]:
    """`asinh(b x) / b`, which is `x` itself where the bend `b` is 0."""
    bends = jnp.broadcast_to(bends, x.shape)
    return jnp.where(bends > 0, jnp.arcsinh(bends * x) / jnp.where(bends > 0, bends, 1), x)


class _BentRows(NamedTuple):
    """A sample's changed `fields`, those of `InState`, and the rows outside any settled region."""

    fields: dict[str, Array | None]
    bends: Float[Array, " inputs"]
    limits: Float[Array, "2 known"] | None
    losses: Float[Array, "2 known"] | None
    unsettled: Bool[Array, " n"]


@step
def _prepared(
    x: Float[Array, "n inputs"],
    y: Float[Array, " n *outputs"],
    slopes: dict[str, Float[Array, "n *outputs inputs"] | None],
    known: int,
    logarithms: bool,
) -> _BentRows:
    state, limits, losses, unsettled = x[:, :known], None, None, jnp.ones(len(x), bool)
    if y.ndim == 1:
        ends = jax.lax.map(lambda column: _settled_end(column, y), jnp.vstack([state.T, -state.T]))
        limits, losses = (part.reshape(2, known) for part in ends)
        outside = ~jax.vmap(_beyond, (None, 0))(limits, x).any(axis=(1, 2))
        enough = jnp.sum(outside) >= _NEIGHBOURS  # else nothing would be left to fit
        limits, unsettled = jnp.where(enough, limits, jnp.finfo(x.dtype).max), outside | ~enough
    bends = jnp.pad(bends_of(state, unsettled) * logarithms, (0, x.shape[1] - known))
    stretch = jnp.hypot(1, bends[None] * x).reshape(len(x), *[1] * (y.ndim - 1), -1)
    fields = jax.tree.map(lambda dydx: dydx * stretch, slopes) | {"x": bent(x, bends)}
    return _BentRows(fields, bends, limits, losses, unsettled)


def _beyond(limits: Float[Array, "2 known"], x: Float[Array, " inputs"]) -> Bool[Array, "2 known"]:
    state = x[: limits.shape[1]]
    return jnp.stack([state, -state]) > limits


def _settled_end(
    column: Float[Array, " n"], y: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The limit beyond which the loss is settled, or else the largest number, and that loss."""
    never, loss = jnp.asarray(jnp.finfo(column.dtype).max), y[jnp.argmax(column)]
    edge = jnp.max(jnp.where(y != loss, column, -jnp.inf))
    run = jnp.sum(column > edge)

    def limit() -> Float[Array, ""]:
        inside = jnp.where(column <= edge, column, -jnp.inf)
        nearest = jax.lax.top_k(inside, min(_NEIGHBOURS, len(y)))[1]
        chance = jnp.mean(y[nearest] == loss) ** jnp.minimum(run, _LONGEST_RUN)
        gap = jnp.min(jnp.where(column > edge, column, jnp.inf)) - edge
        return jnp.where(chance < _CHANCE, edge + gap / 2, never)

    long = (run >= _LEAST_RUN) & (len(y) - run >= _NEIGHBOURS)
    return jax.lax.cond(long, limit, lambda: never), loss
