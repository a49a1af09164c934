"""Lee-Carter mortality."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast, parameter
from .._internal._checks import require
from ..core._formulas import accumulate, finite, not_negative
from ._grids import step_drivers

# First age of the band, a, b: Lee and Carter's fit to the United States, as tabulated by
# Fernandez-Arjona and Filipović. Their b of 0.90640 at age 0 is read as 0.09064.
_TABLE = (
    (0, -3.641090, 0.09064),
    (1, -6.705810, 0.11049),
    (5, -7.510640, 0.09179),
    (10, -7.557170, 0.08358),
    (15, -6.760120, 0.04744),
    (20, -6.443340, 0.05351),
    (25, -6.400620, 0.05966),
    (30, -6.229090, 0.06173),
    (35, -5.913250, 0.05899),
    (40, -5.513230, 0.05279),
    (45, -5.090240, 0.04458),
    (50, -4.656800, 0.03830),
    (55, -4.254970, 0.03382),
    (60, -3.856080, 0.02949),
    (65, -3.473130, 0.02880),
    (70, -3.061170, 0.02908),
    (75, -2.630230, 0.03240),
    (80, -2.204980, 0.03091),
    (85, -1.799600, 0.03091),
    (90, -1.409363, 0.03091),
    (95, -1.036550, 0.03091),
    (100, -0.680350, 0.03091),
    (105, -0.341050, 0.03091),
)


class LeeCarter(Record):
    """Lee and Carter's model of mortality.

    The force of mortality is `exp(a[age] + b[age] * k(t))`, where `k` is a yearly random walk.

    Attributes:
        bands: the first age of each row of `a` and `b`, increasing.
        start, drift, volatility: the first value of `k`, and the mean and standard deviation of its
            yearly change.
        last_age: the oldest age that the table covers. None leaves the last band open.
    """

    bands: tuple[int, ...] = eqx.field(static=True, converter=lambda ages: tuple(map(int, ages)))
    a: Float[Array, " bands"] = parameter()
    b: Float[Array, " bands"] = parameter()
    start: Real = parameter()
    drift: Real = parameter()
    volatility: Real = parameter()
    last_age: int | None = eqx.field(static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not self.bands or not self.a.shape == self.b.shape == (len(self.bands),):
            raise ValueError("bands, a and b need one entry per band of ages.")
        require(np.diff(self.bands) > 0, "The bands' first ages must increase.")
        not_negative(self.volatility, "The mortality's volatility")
        finite(jnp.hstack([self.a, self.b, self.start, self.drift]), "a, b, start and drift")

    def survivors(
        self,
        z: Float[ArrayLike, " years"],
        ages: Sequence[int],
        lives: Float[ArrayLike, " *#ages"] = 1.0,
    ) -> Float[Array, " years+1"]:
        """How many are alive at each whole year, of cohorts with today's `ages` and sizes `lives`.

        >>> import jax.numpy as jnp
        >>> from rmjax import models
        >>> round(float(models.lee_carter_1992().survivors(jnp.zeros(10), ages=[65])[-1]), 2)
        0.77
        """
        z, lives = step_drivers(z, "Lee-Carter"), not_negative(lives, "lives")
        if lives.shape not in ((), (len(ages),)):
            raise ValueError(f"lives must be one number or one per age; got {lives.shape}.")
        model, rows = cast(self, z.dtype), self._rows(ages, len(z))
        k = model.start + accumulate(model.drift + model.volatility * z)[1:]

        @functools.partial(jax.checkpoint, prevent_cse=False)  # cheaper to redo than to store
        def year(alive: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            a, b, k = row
            alive *= jnp.exp(-jnp.exp(a + b * k))
            return alive, jnp.sum(alive)

        today = jnp.broadcast_to(lives.astype(z.dtype), (len(ages),))
        _, totals = jax.lax.scan(year, today, (model.a[rows], model.b[rows], k))
        return jnp.append(jnp.sum(today), totals)

    def _rows(self, ages: Sequence[int], years: int) -> np.ndarray:
        today = np.asarray(ages)
        if today.ndim != 1 or today.size == 0 or not np.all(today == np.floor(today)):
            raise ValueError(f"ages must be a list of whole numbers; got {ages}.")
        reached = today[None] + np.arange(years)[:, None]
        oldest = np.inf if self.last_age is None else self.last_age
        outside = reached[(reached < self.bands[0]) | (reached > oldest)]
        if outside.size:
            raise ValueError(
                f"Age {outside[0]} is outside the mortality table, which covers"
                f" {self.bands[0]} to {self.last_age or 'any age'}."
            )
        return np.searchsorted(self.bands, reached, side="right") - 1


def lee_carter_1992(
    *, start: Real = -11.41, drift: Real = -0.365, volatility: Real = 0.621
) -> LeeCarter:
    """Lee and Carter's parameters for the United States, with the band from 105 left open."""
    bands, a, b = zip(*_TABLE, strict=True)
    return LeeCarter(bands, as_float(a), as_float(b), start, drift, volatility, last_age=None)
