"""Exposure by date, and the adjustments to the value that follow from it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._internal._arrays import Record, as_float, matmul, on_host, take_rows
from .._internal._checks import poison, require, require_choice
from .._internal._steps import step
from ..core._formulas import warn_of_percentage
from ..core._measures import Estimate
from ..core._risk import Printout, ShowsFigures, by_date, counted, with_error
from ._backward import Measured
from ._contract import checked_times
from ._simulation import block_mean
from ._tail import MeanTail
from ._timing import TOLERANCE, UNTIMED

Rates = Float[ArrayLike, " *#dates"]
Hazard = Rates | Callable[[Float[Array, ""]], Float[Array, ""]]

RULES = "continuous", "period-end"
CELLS = 16  # of a period; the density of default is taken to be even within one
_COARSE = (
    "The hazard rate moves too far between the contract's dates for a wrong-way CVA. Give the"
    " contract more dates, with amounts of 0 where nothing is paid."
)
_UNSEEN = (
    "Some paths pay far more than any of the training paths did, so the regression cannot tell who"
    " is owed on them. The contract has a rare and large event. Raise `training`."
)
_MARGINS = "margin_received", "margin_posted"


class BlockExposures(NamedTuple):
    """Each block's means: at the dates, and over the time within each period.

    Attributes:
        in_cells: the positive and the negative exposure, in equal parts of the period.
        funded: the same before initial margin, over the whole period.
        at_default: the positive exposure times the density of a wrong-way default; and its error.
        unseen: the part of the later flows that lies far beyond all those of the training paths.
        margins: received and posted. Their rows are the periods' starts, and then the periods.
        untimed: 1 if the dates leave the means over time unknown, and else 0.
    """

    expected_positive: Float[Array, "blocks dates"]
    expected_negative: Float[Array, "blocks dates"]
    value: Float[Array, " blocks"]
    in_cells: Float[Array, "blocks 2 dates cells"]
    funded: Float[Array, "blocks 2 dates"]
    at_default: Float[Array, "blocks 2 dates"] | None
    unseen: Float[Array, "blocks dates"]
    quantile: Float[Array, "blocks dates"] | None = None
    margins: MeanTail | None = None
    untimed: Float[Array, " blocks"] | None = None


class Profile(ShowsFigures, Record):
    """The exposure just after each date's amounts are paid, discounted to today.

    Attributes:
        expected_positive: the mean of the exposure's positive part.
        expected_negative: the mean of its negative part, which is 0 or less.
        quantile: of the positive part, at `level`: the potential future exposure.
        value: of all the amounts, today.
        standard_errors: of those four and of the margins, by name.
        blocks: independent estimates whose mean is `expected_positive`.
        paths, training: how many paths measured these, and how many the proxies were fitted to.
        times: the contract's, or those that were asked for.
        margin_received, margin_posted: the mean initial margin, if it was asked for.
        margin_today: the margin received and the margin posted, today.
        exceedances: for each of the two margins, how often independent moves exceeded it:
            `"overall"`, and where the value was `"low"`, in the `"middle"` and `"high"`.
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
    margin_received: Float[Array, " dates"] | None = None
    margin_posted: Float[Array, " dates"] | None = None
    margin_today: Float[Array, " 2"] | None = None
    exceedances: dict[str, dict[str, Float[Array, ""]]] | None = None
    _means: BlockExposures = eqx.field(default=None, repr=False)

    def cva(
        self,
        hazard: Hazard,
        recovery: Float[ArrayLike, ""],
        *,
        times: ArrayLike | None = None,
        rule: str = "continuous",
    ) -> Estimate:
        """The credit valuation adjustment, for a default that is independent of the market.

            cva = (1 - recovery) * integral of expected_positive(t) * P(default in dt).

        Args:
            hazard: the yearly rate of default: one number, or one for the period that ends at each
                date. It may also be a curve from a time to the probability of survival, such as
                `models.InterpolatedCurve`.
            times: of the dates in years, if the contract has none.
            rule: `"continuous"` loses what is unpaid at the time of the default. `"period-end"`
                puts each default off until just after its period's amounts, as many papers do.
        """
        return _estimate(self.cva_blocks(hazard, recovery, times=times, rule=rule))

    def cva_blocks(
        self,
        hazard: Hazard,
        recovery: Float[ArrayLike, ""],
        *,
        times: ArrayLike | None = None,
        rule: str = "continuous",
    ) -> Float[Array, " blocks"]:
        """Independent estimates of `cva`. Their derivatives give a sensitivity's standard error."""
        require_choice(rule, "rule", RULES)
        owed = self.blocks[..., None] if rule == "period-end" else self._over_time("in_cells")[:, 0]
        return _charged(owed, hazard, recovery, self._years(times))

    def dva(
        self, hazard: Hazard, recovery: Float[ArrayLike, ""], *, times: ArrayLike | None = None
    ) -> Estimate:
        """The gain from one's own default, 0 or more: `cva` of minus the negative exposure."""
        owed = -self._over_time("in_cells")[:, 1]
        return _estimate(_charged(owed, hazard, recovery, self._years(times)))

    def wrong_way_cva(self, recovery: Float[ArrayLike, ""]) -> Estimate:
        """`cva` under the `hazard` that was given to `exposure`, which follows the state."""
        if self._means.at_default is None:
            raise ValueError("Pass hazard=, a function of a date and a state, to rmjax.exposure.")
        losses = _lost(recovery) * np.diff(self._years(None), prepend=0)
        cva, error = (integral(x, losses) for x in self._over_time("at_default").swapaxes(0, 1))
        valid = require(abs(error.value) <= TOLERANCE * abs(cva.value) + cva[1], _COARSE)
        return cva._replace(value=poison(valid, cva.value))

    def fva(
        self, spread: Rates, lending: Rates | None = None, *, times: ArrayLike | None = None
    ) -> Estimate:
        """The cost of funding the value that collateral leaves, less the gain where it is negative.

            fva = integral of (spread * expected_positive(t) + lending * expected_negative(t)) dt.

        Initial margin funds nothing, so these exposures are not net of it.

        Args:
            spread, lending: the yearly spreads of borrowing and of lending, which by default are
                equal. Each is one number, or one for each period.
        """
        funded, years = self._over_time("funded"), self._years(times)
        cost = matmul(funded[:, 0], accrued(spread, "spread", years))
        earned = accrued(spread if lending is None else lending, "lending", years)
        return _estimate(cost + matmul(funded[:, 1], earned))

    def mva(self, spread: Rates) -> Estimate:
        """The cost of funding the initial margin: `spread * integral of margin_posted(t) dt`."""
        if self._means.margins is None:
            raise ValueError("Pass initial_margin= and margin_period= to rmjax.exposure.")
        years = self._years(None)
        posted, allowance = take_rows(self._means.margins[:2], np.s_[:, len(years) :, 1])
        return integral(posted, accrued(spread, "spread", years), allowance)

    def _figures(self) -> Printout:
        columns = {
            "expected_positive": "Expected positive",
            "expected_negative": "Expected negative",
            "quantile": f"{100 * self.level:.10g}% quantile",
            "margin_received": "Margin received",
            "margin_posted": "Margin posted",
        }
        value = with_error(self.value, self.standard_errors.get("value"))
        title = f"Exposure from {counted(self.paths)} paths, ± one standard error"
        notes = [f"Today's value is {value}."]
        if self.margin_today is not None:
            pair = with_error(self.margin_today, self.standard_errors.get("margin_today"))
            notes.append(f"Today's initial margin, received and posted, is {pair}.")
        return Printout(title, by_date(self, columns, self.times), notes)

    def _over_time(self, name: str) -> Array:
        untimed = self._means.untimed
        valid = untimed is None or require(on_host(untimed) == 0, UNTIMED)
        return poison(valid, getattr(self._means, name))

    def _years(self, times: ArrayLike | None) -> tuple[float, ...]:
        return years_of(self.times, times, self.blocks.shape[1])


def profile_of(
    measured: Measured[BlockExposures], level: float, times: tuple[float, ...] | None
) -> Profile:
    blocks = measured.blocks
    owed, unseen = on_host(blocks.expected_positive), on_host(blocks.unseen).mean(axis=0)
    most = TOLERANCE * owed.mean(axis=0).max() + 2 * owed.std(axis=0) / len(owed) ** 0.5
    blocks = jax.tree.map(functools.partial(poison, require(~(unseen > most), _UNSEEN)), blocks)
    return Profile(
        **_summary(blocks),
        blocks=blocks.expected_positive,
        level=level,
        paths=measured.paths,
        training=max(fit.training for fit in measured.fitted.fits),
        times=times,
        _means=blocks,
    )


@functools.partial(step, work="brief")
def _summary(blocks: BlockExposures) -> PyTree:
    """The figures of a `Profile`."""
    names, dates = ("expected_positive", "quantile", "expected_negative"), blocks.funded.shape[2]
    found = {name: block_mean(getattr(blocks, name)) for name in (*names, "value")}
    fields: PyTree = {}
    if (margins := blocks.margins) is not None:
        means = jnp.array(block_mean(margins.mean, margins.allowance))
        # The first period starts today, and each of the others just after a date.
        found["margin_today"] = Estimate(*means[:, 0])
        for side, name in enumerate(_MARGINS):
            found[name] = Estimate(*jnp.pad(means[:, 1:dates, side], ((0, 0), (0, 1))))
        fields["exceedances"] = {name: margins.exceedances(k) for k, name in enumerate(_MARGINS)}
    fields |= {name: x.value for name, x in found.items()}
    fields |= {name: fields[name].clip(0) for name in names[:2]}
    fields["expected_negative"] = fields["expected_negative"].clip(None, 0)
    errors = {name: x.standard_error for name, x in found.items()}
    # A quantile that lies far below 0 is an exposure of exactly 0.
    errors["quantile"] *= found["quantile"].value > -4 * errors["quantile"]
    return fields | {"standard_errors": errors}


def years_of(
    own: tuple[float, ...] | None, times: ArrayLike | None, dates: int
) -> tuple[float, ...]:
    years = own if times is None else checked_times(times)
    if years is None or len(years) != dates:
        raise ValueError(
            f"This needs the times of the {dates} dates, in years. Pass times= to the Contract,"
            " or here."
        )
    return years


@functools.partial(step, work="brief")
def integral(
    blocks: Float[Array, "blocks dates"],
    weights: Float[Array, " dates"],
    allowance: Float[Array, "blocks dates"] | None = None,
) -> Estimate:
    """The sum over the periods of a figure times its weight."""
    weights = weights.astype(blocks.dtype)
    bias = None if allowance is None else matmul(allowance, weights)
    return block_mean(matmul(blocks, weights), bias)


def default_probabilities(
    hazard: Hazard, times: tuple[float, ...], cells: int = 1
) -> Float[Array, "dates cells"]:
    """The probability of default in equal parts of each period."""
    if callable(hazard):
        grid = np.interp(
            np.arange(cells * len(times) + 1) / cells, range(len(times) + 1), (0, *times)
        )
        alive = jnp.vectorize(lambda t: hazard(t))(as_float(grid))
        valid = require(
            (jnp.abs(alive[0] - 1) < 1e-5) & (alive[-1] >= 0) & (jnp.diff(alive) <= 1e-6),
            "A curve must give the probability of survival, which falls from 1 at time 0. Pass"
            " hazard rates as numbers, and a function of the state to rmjax.exposure.",
        )
        return poison(valid, -jnp.diff(alive)).reshape(-1, cells)
    spent = accrued(hazard, "hazard", times)
    return poison(require(spent >= 0, "hazard must not be negative."), _defaults(spent, cells))


_estimate = step(block_mean, "brief")


@functools.partial(step, work="brief")
def _defaults(spent: Float[Array, " dates"], cells: int) -> Float[Array, "dates cells"]:
    spent = jnp.repeat(spent / cells, cells)
    return (-jnp.expm1(-spent) * jnp.exp(spent - jnp.cumsum(spent))).reshape(-1, cells)


def _charged(
    exposures: Float[Array, "blocks dates cells"],
    hazard: Hazard,
    recovery: Float[ArrayLike, ""],
    years: tuple[float, ...],
) -> Float[Array, " blocks"]:
    losses = _lost(recovery) * default_probabilities(hazard, years, exposures.shape[2])
    return jnp.sum(exposures * losses[None].astype(exposures.dtype), axis=(1, 2))


def _lost(recovery: Float[ArrayLike, ""]) -> Float[Array, ""]:
    kept = as_float(recovery)
    if kept.ndim:
        raise ValueError(f"recovery must be one number; got shape {kept.shape}.")
    valid = require((kept >= 0) & (kept <= 1), "recovery must lie between 0 and 1.")
    return poison(valid, 1 - kept)


def accrued(rates: Rates, name: str, years: tuple[float, ...]) -> Float[Array, " dates"]:
    """Yearly rates, times the periods' lengths."""
    rates = as_float(rates)
    if rates.shape not in ((), (len(years),)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {len(years)} dates; got shape"
            f" {rates.shape}."
        )
    valid = require(jnp.isfinite(rates), f"{name} must be finite.")
    warn_of_percentage(rates, name, implausible=1)
    return poison(valid, rates * np.diff(years, prepend=0))
