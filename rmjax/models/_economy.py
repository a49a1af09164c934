"""Hull-White rates with lognormal indices, such as equity and real estate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Record, as_float, cast, parameter, safe_sqrt
from .._internal._checks import poison, require
from .._internal._domain import finite
from .._internal._normal import black
from .._internal._paths import accumulate
from ._hull_white import HullWhite


class EconomyPaths(NamedTuple):
    """One scenario of an `Economy`, at time 0 and after each step. Prices are nominal."""

    times: Float[Array, " steps+1"]
    short_rate: Float[Array, " steps+1"]
    cash: Float[Array, " steps+1"]
    indices: Float[Array, "steps+1 indices"]


class Economy(Record):
    """Equity and other indices under Hull-White rates.

    Each index earns the short rate, times a lognormal martingale.
    Each index's shock has the given correlation with the rate's shock over the same step, and is
    otherwise independent. Appendix B of Fernandez-Arjona and Filipović, *A machine learning
    approach to portfolio pricing and risk management for high-dimensional problems*.

    >>> import jax.numpy as jnp
    >>> from rmjax import models
    >>> rates = models.HullWhite(models.FlatCurve(0.02), mean_reversion=0.5, volatility=0.01)
    >>> economy = models.Economy(rates, spots=[100], volatilities=[0.2], correlations=[0.2])
    >>> economy.simulate(jnp.zeros((40, 3))).indices.shape
    (41, 1)
    """

    rates: HullWhite
    spots: Float[Array, " indices"] = parameter()
    volatilities: Float[Array, " indices"] = parameter()
    correlations: Float[Array, " indices"] = parameter()

    def __check_init__(self) -> None:
        shapes = self.spots.shape, self.volatilities.shape, self.correlations.shape
        if self.spots.ndim != 1 or len(set(shapes)) != 1:
            raise ValueError(
                f"spots, volatilities and correlations need one entry per index; got {shapes}."
            )
        require(self.spots > 0, "An index's spot must be positive.")
        require(self.volatilities >= 0, "An index's volatility must not be negative.")
        finite(jnp.append(self.spots, self.volatilities), "The spots and the volatilities")
        require(jnp.abs(self.correlations) <= 1, "A correlation must lie between -1 and 1.")

    def simulate(
        self,
        z: Float[ArrayLike, "steps 2+indices"],
        times: Float[ArrayLike, " steps"] | None = None,
    ) -> EconomyPaths:
        """The paths at `times`, by default whole years. Two drivers move rates, one each index."""
        z, factors = as_float(z), 2 + len(self.spots)
        if z.ndim != 2 or z.shape[1] != factors:
            raise ValueError(f"Expected drivers of shape (steps, {factors}); got {z.shape}.")
        model = cast(self, z.dtype)
        rates = model.rates.simulate(z[:, :2], times)
        rho = poison(jnp.all(jnp.abs(model.correlations) <= 1), model.correlations)[None]
        shocks = rho * z[:, :1] + safe_sqrt(1 - rho**2) * z[:, 2:]
        deviations = jnp.outer(jnp.sqrt(jnp.diff(rates.times)), model.volatilities)
        excess = jnp.exp(accumulate(deviations * (shocks - deviations / 2)))
        return EconomyPaths(*rates, jnp.outer(rates.cash, model.spots) * excess)

    def call_value(
        self, z: Float[ArrayLike, "t 2+indices"], strike: Float[ArrayLike, ""], maturity: int
    ) -> Float[Array, ""]:
        """`E[max(S_T - strike, 0) / cash_T | z]` for the first index, on the yearly grid.

        The `t` rows of `z` are the years gone by, from none to `maturity`. The discounted index
        and the discounted strike are jointly lognormal, so this is Margrabe's formula.
        """
        z = as_float(z)
        if len(z) > maturity:
            raise ValueError(f"{len(z)} years of drivers reach past the maturity, {maturity}.")
        model, left = cast(self, z.dtype), maturity - len(z)
        rates, volatility = model.rates, model.volatilities[0]
        t, rate, cash, indices = (path[-1] for path in model.simulate(z))
        to_rate, shared, _ = rates._loadings(jnp.ones_like(t))
        cash_loadings = shared + to_rate * rates._duration(jnp.arange(left, dtype=z.dtype))
        variance = (
            volatility**2 * left
            + rates._integral_variance(maturity - t)
            + 2 * volatility * model.correlations[0] * jnp.sum(cash_loadings)
        )
        owed = jnp.asarray(strike, z.dtype) * rates.bond(t, maturity, rate)
        return black(indices[0], owed, jnp.maximum(variance, 0)) / cash
