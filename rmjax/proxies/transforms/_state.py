"""Regress-later on the state and the inner drivers."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._host import namespace
from ..._internal._kinds import saved_as
from ..._internal._steps import on_device, require_values
from ...core._proxy import Fit, Proxy, require_fit
from ...core._sample import Sample, take_rows
from .._predict import predict, predict_slopes
from .._standard import fitted, refuse_own_inputs, wrap
from ._settled import Settled, find_settled

_LINEAR_SHARE = 0.1  # of a positive input's median, below which its logarithm gives way to a line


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
        return self._settled(x, self.inner.evaluate(_bent(x, self.bends)))

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        if len(known) < self.known:
            raise ValueError(f"This proxy needs the whole state, {self.known} numbers.")
        if len(known) == self.inputs:
            return self.evaluate(known)
        return self._settled(known, self.inner._condition(_bent(known, self.bends[: len(known)])))

    def _on_rows(self, x: Float[np.ndarray, "n known"]) -> np.ndarray:
        return self._settled(x, predict(self.inner, _bent(x, np.asarray(self.bends)[: x.shape[1]])))

    def _slopes_on_rows(self, x: Float[np.ndarray, "n inputs"]) -> np.ndarray:
        bends = np.asarray(self.bends)
        slopes = predict_slopes(self.inner, _bent(x, bends))
        slopes = slopes / np.hypot(1, bends * x).reshape(len(x), *[1] * (slopes.ndim - 2), -1)
        if self.limits is None:
            return slopes
        return slopes * ~Settled(self.limits, self.losses).beyond(x).any(axis=1, keepdims=True)

    def _settled(self, x: Any, values: Any) -> Any:
        if self.limits is None:
            return values
        found = Settled(self.limits, self.losses).applied(x, values)
        return on_device(found) if isinstance(values, jnp.ndarray) else found


def in_state(fit: Fit, *, logarithms: bool = True) -> Fit:
    """Fit on the state and the inner drivers, in place of all the drivers.

    A fat tail or a jump is a rough function of the outer drivers, but the loss is usually a smooth
    function of the state that they lead to. The inner drivers stay among the inputs, so the labels
    are still free of noise, and `E[proxy | state]` keeps the fit's closed form. Derivatives are
    taken with respect to the state.

    Where the loss is one constant beyond some value of one input, as after a knock-out or a
    default, the proxy is exactly that constant, and `fit` sees only the other rows.

    It needs a sample from `rmjax.sampler`, or one whose inputs are the state alone.

    Args:
        logarithms: let inputs that are never negative, such as prices, enter by their logarithm,
            which draws in a heavy upper tail and makes a product of price and return a sum.
    """
    require_fit(fit)
    if logarithms:
        refuse_own_inputs("in_state, or give logarithms=False", fit)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_values("proxies.in_state", sample)
        view = state_view(sample)
        if view is None:
            raise ValueError(
                "proxies.in_state needs the rows' states, and this sample has only their drivers."
                " Draw it with rmjax.sampler, and put in_state outside any PCA."
            )
        x, settled = np.asarray(view.x), None
        known, bends = view.origin.known or x.shape[1], np.zeros(x.shape[1], x.dtype)
        if view.y.ndim == 1 and (settled := find_settled(x[:, :known], np.asarray(view.y))):
            view = take_rows(view, np.flatnonzero(~settled.beyond(x).any(axis=1)))
            x = np.asarray(view.x)
        if logarithms and not view.reduced:
            middle = np.median(x[:, :known], axis=0)
            positive = (x[:, :known].min(axis=0) >= 0) & (middle > 0)
            bends[:known][positive] = 1 / (_LINEAR_SHARE * middle[positive])
        stretch = np.hypot(1, bends * x)
        dydx, hints = (
            None
            if slopes is None
            else np.asarray(slopes) * stretch.reshape(len(x), *[1] * (slopes.ndim - 2), -1)
            for slopes in (view.dydx, view.hints)
        )
        arrays = on_device({"x": _bent(x, bends), "dydx": dydx, "hints": hints})
        inner = fitted(
            fit, key, replace(view, objective=sample.objective, reduced=logarithms, **arrays)
        )
        regions = on_device(settled._asdict()) if settled else {}
        return InState(inner, on_device(bends), known, **regions, report=inner.report)

    own = wrap("proxies.in_state", fit, run, uses_derivatives=False)
    return dataclasses.replace(
        own, reads_state=True, weighs_slopes=getattr(fit, "weighs_slopes", False)
    )


def state_view(sample: Sample) -> Sample | None:
    """The rows with the state among their inputs, if the sample has it."""
    return sample.in_state if sample.origin.drivers and not sample.origin.plain else sample


def _bent(x: Any, bends: Any) -> Any:
    xp = jnp if isinstance(x, jnp.ndarray) else namespace(x, bends)
    bends = xp.broadcast_to(bends, x.shape)
    return xp.where(bends > 0, xp.arcsinh(bends * x) / xp.where(bends > 0, bends, 1), x)
