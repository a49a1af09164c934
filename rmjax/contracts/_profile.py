"""Exposure by date, and the charge for the counterparty's default."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Record, as_float, matmul
from .._internal._checks import poison, require
from ..core._statistics import Estimate, mean_and_error
from ._contract import checked_times

Hazard = Float[ArrayLike, " *#dates"] | Callable[[Any], Any]


class Profile(Record):
    """The exposure just after each date's amounts are paid, discounted to today.

    Attributes:
        expected_positive: the mean of the exposure's positive part.
        expected_negative: the mean of its negative part, which is 0 or less.
        quantile: of the positive part, at `level`: the potential future exposure.
        value: of all the amounts, today.
        standard_errors: of those four, by name.
        blocks: independent estimates whose mean is `expected_positive`.
        paths, training: how many paths measured these, and how many the proxies were fitted to.
        times: the contract's.
    """

    expected_positive: Float[Array, " dates"]
    expected_negative: Float[Array, " dates"]
    quantile: Float[Array, " dates"]
    value: Float[Array, ""]
    standard_errors: dict[str, Float[Array, "..."]]
    blocks: Float[Array, "blocks dates"]
    level: float = eqx.field(static=True)
    paths: int
    training: int = eqx.field(static=True)
    times: tuple[float, ...] | None = eqx.field(static=True, repr=False)

    def cva(
        self, hazard: Hazard, recovery: Float[ArrayLike, ""], *, times: ArrayLike | None = None
    ) -> Estimate:
        """The credit valuation adjustment, for a default that is independent of the market.

            cva = (1 - recovery) * sum over dates of expected_positive * P(default in the period),

        where a date's period is the one that ends at it.

        Args:
            hazard: the yearly rate of default: one number, or one for each date's period. It may
                also be a curve from a time to the probability of survival, such as
                `models.InterpolatedCurve`.
            times: of the dates in years, if the contract has none.
        """
        return mean_and_error(self.cva_blocks(hazard, recovery, times=times))

    def cva_blocks(
        self, hazard: Hazard, recovery: Float[ArrayLike, ""], *, times: ArrayLike | None = None
    ) -> Float[Array, " blocks"]:
        """Independent estimates of `cva`. Their derivatives give a sensitivity's standard error."""
        years, dates = self.times if times is None else checked_times(times), self.blocks.shape[1]
        if years is None or len(years) != dates:
            raise ValueError(
                f"CVA needs the times of the {dates} dates, in years. Pass times= to the Contract,"
                " or here."
            )
        kept = as_float(recovery)
        if kept.ndim:
            raise ValueError(f"recovery must be one number; got shape {kept.shape}.")
        valid = require((kept >= 0) & (kept <= 1), "recovery must lie between 0 and 1.")
        defaults = poison(valid, (1 - kept) * default_probabilities(hazard, years))
        return matmul(self.blocks, defaults.astype(self.blocks.dtype))


def default_probabilities(hazard: Hazard, times: tuple[float, ...]) -> Float[Array, " dates"]:
    """The probability of default in each period."""
    grid = np.array((0.0, *times))
    if callable(hazard):
        alive = jnp.vectorize(lambda t: hazard(t))(as_float(grid))
        valid = require(
            (jnp.abs(alive[0] - 1) < 1e-5) & (alive[-1] >= 0) & (jnp.diff(alive) <= 1e-6),
            "A curve must give the probability of survival, which falls from 1 at time 0. Pass"
            " hazard rates as numbers.",
        )
        return poison(valid, -jnp.diff(alive))
    rates = as_float(hazard)
    if rates.shape not in ((), (len(grid) - 1,)):
        raise ValueError(
            f"hazard must be one number, or one for each of the {len(grid) - 1} dates; got shape"
            f" {rates.shape}."
        )
    valid = require((rates >= 0) & (rates < jnp.inf), "hazard must be finite and not negative.")
    spent = rates * np.diff(grid)
    return poison(valid, -jnp.expm1(-spent) * jnp.exp(spent - jnp.cumsum(spent)))
