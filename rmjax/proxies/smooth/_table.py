"""A sample as the network sees it: shuffled, standardised, and padded to a common shape."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._steps import light_step
from ...core._sample import Padded
from .._standard import Units, moments, reciprocal
from ..transforms._robust import kept_weights
from ..transforms._settled import Settled, find_settled
from ..transforms._state import bends_of, bent

_COLUMNS = 8  # the inputs are padded with zeros to a multiple of this


class Table(NamedTuple):
    """The rows in one view, by their drivers or by their state. Views are stacked in front.

    Attributes:
        p, q: the weights of values and of derivatives, which are 0 in padding and settled rows.
        trusted: whether `dydx` may be fitted. If not, it only hints at the directions that matter.
        known: whether each input is fixed at the horizon. The others are normal drivers.
        inputs: how many of the inputs are not padding.
        judging: the weights of the rows, settled ones too, in the choice among candidates.
    """

    x: Float[Array, "capacity inputs"]
    y: Float[Array, " capacity"]
    p: Float[Array, " capacity"]
    dydx: Float[Array, "capacity inputs"]
    q: Float[Array, " capacity"]
    trusted: Bool[Array, ""]
    known: Bool[Array, " inputs"]
    inputs: Int[Array, ""]
    units: Units
    bends: Float[Array, " inputs"]
    settled: Settled
    is_settled: Bool[Array, " capacity"]
    judging: Float[Array, " capacity"]

    def view(self, index: Int[Array, ""]) -> "Table":
        return jax.tree.map(lambda x: x[index], self)


@light_step
def tabulate(
    key: PRNGKeyArray,
    views: list[Padded],
    knowns: tuple[int, ...],
    of_state: Bool[Array, " views"],
    limit: Float[Array, ""],
) -> Table:
    """All the views of one sample's rows.

    Args:
        knowns: how many leading inputs of each view are fixed at the horizon.
        of_state: whether each view is treated as by `in_state`.
        limit: that of `robust`, or infinity.
    """
    sizes, live = [view.x.shape[1] for view in views], views[0].live
    width, most = -(-max(sizes) // _COLUMNS) * _COLUMNS, max(knowns)
    order = jnp.argsort(jnp.where(live, jax.random.uniform(key, live.shape), 2))

    def widened(view: Padded) -> Padded:
        x, dydx = (jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in (view.x, view.dydx))
        return view._replace(x=x, dydx=dydx)

    def one(view: tuple[Padded, Array, Array, Array]) -> Table:
        rows, inputs, size, in_state = view
        rows = jax.tree.map(lambda x: x[order] if x.ndim else x, rows)
        known = jnp.arange(width) < size
        changed = (known & in_state)[:most]
        settled = find_settled(rows.x[:, :most], rows.y, live, changed)
        is_settled = settled.beyond(rows.x).any(axis=1)
        bends = bends_of(rows.x[:, :most], live & ~is_settled) * changed
        on_values, on_slopes = kept_weights(rows, limit)
        judging = rows.probabilities * on_values
        p = judging * ~is_settled
        p /= jnp.sum(p)
        trusted = jnp.any(rows.trust > 0)
        q = p * on_slopes * jnp.where(trusted, rows.trust, 1)

        x = jnp.hstack([bent(rows.x[:, :most], bends), rows.x[:, most:]])
        bends = jnp.pad(bends, (0, width - most))
        (centre, spread), (offset, scale) = moments(x, p), moments(rows.y, p)
        units = Units(centre, reciprocal(spread), offset, jnp.where(scale == 0, 1, scale))
        stretch = jnp.sqrt(1 + (bends[None] * rows.x) ** 2)
        dydx = jnp.where(q[:, None] > 0, rows.dydx * stretch * (spread / units.scale)[None], 0)
        x, y = (x - centre[None]) * units.gain[None], (rows.y - offset) / units.scale
        extras = units, bends, settled, is_settled, judging
        return Table(x, y, p, dydx, q, trusted, known, inputs, *extras)

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *map(widened, views))
    return jax.lax.map(one, (stacked, jnp.array(sizes), jnp.array(knowns), of_state))
