"""Guarantees on savings. Those of variable annuities are pure steps of an `Account`."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._internal._arrays import Record, as_float, cast
from .._internal._checks import poison, require, require_count
from ..core._formulas import accumulate


class Account(NamedTuple):
    """A policy just after a date's withdrawal."""

    fund: Float[Array, ""]
    guarantee: Float[Array, ""]


class GMWB(Record):
    """A guaranteed minimum withdrawal benefit. Rates are per period.

    The fund grows and pays the gross fee, the guarantee ratchets up to it, and a share of the
    guarantee is withdrawn. The insurer pays what the fund cannot, and earns the net fee. Section
    2.2 of Wirjanto, Feng and Li, *Cutting Through the Noise*.

    >>> import rmjax
    >>> account, cash = rmjax.payoffs.GMWB()(rmjax.payoffs.Account(0.0, 1000.0), 1.1, 7)
    >>> float(cash)
    3.75
    """

    withdrawal: Float[Array, ""]
    gross_fee: Float[Array, ""]
    net_fee: Float[Array, ""]
    ratchet: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        withdrawal: ArrayLike = 0.00375,
        gross_fee: ArrayLike = 0.002,
        net_fee: ArrayLike = 0.001,
        ratchet: bool = True,
    ) -> None:
        share = as_float(withdrawal)
        valid = require(
            (share >= 0) & (share <= 1), f"withdrawal must be a share in [0, 1]; got {withdrawal}."
        )
        self.withdrawal, self.ratchet = poison(valid, share), ratchet
        self.gross_fee, self.net_fee = _fees(gross_fee, net_fee)

    def __call__(
        self, account: Account, growth: Float[ArrayLike, ""], date: Int[ArrayLike, ""]
    ) -> tuple[Account, Float[Array, ""]]:
        terms = cast(self, as_float(growth).dtype)
        fund, guarantee = _grown(account, growth, terms.gross_fee, self.ratchet)
        left = fund - terms.withdrawal * guarantee
        cash = jnp.where(left > 0, 0, -left) - terms.net_fee * fund
        return Account(jnp.where(left > 0, left, 0), guarantee), cash

    def exposure(self, account: Account, date: Int[ArrayLike, ""]) -> Float[Array, ""]:
        """The fund before a date's withdrawal, as a multiple of the fund after it."""
        paid = jnp.where(
            date == 0, 0, self.withdrawal.astype(account.fund.dtype) * account.guarantee
        )
        return 1 + paid / jnp.where(account.fund > 0, account.fund, jnp.inf)


class GMMB(Record):
    """A guaranteed minimum maturity benefit: the insurer tops the fund up at date `maturity`.

    The fees are those of `GMWB`, and nothing is withdrawn.
    """

    maturity: int = eqx.field(static=True)
    gross_fee: Float[Array, ""]
    net_fee: Float[Array, ""]
    ratchet: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        maturity: int = 240,
        gross_fee: ArrayLike = 0.002,
        net_fee: ArrayLike = 0.001,
        ratchet: bool = False,
    ) -> None:
        self.maturity, self.ratchet = require_count(maturity, "maturity"), ratchet
        self.gross_fee, self.net_fee = _fees(gross_fee, net_fee)

    def __call__(
        self, account: Account, growth: Float[ArrayLike, ""], date: Int[ArrayLike, ""]
    ) -> tuple[Account, Float[Array, ""]]:
        terms = cast(self, as_float(growth).dtype)
        fund, guarantee = _grown(account, growth, terms.gross_fee, self.ratchet)
        benefit = jnp.where((date == self.maturity) & (fund < guarantee), guarantee - fund, 0)
        return Account(fund, guarantee), benefit - terms.net_fee * fund


def _grown(account: Account, growth: ArrayLike, fee: Array, ratchet: bool) -> Account:
    # The derivative of jnp.maximum has a division for ties, which makes it several times slower.
    fund = account.fund * (growth * (1 - fee))
    raised = jnp.where(fund > account.guarantee, fund, account.guarantee)
    return Account(fund, raised if ratchet else account.guarantee)


def _fees(gross_fee: ArrayLike, net_fee: ArrayLike) -> tuple[Array, Array]:
    gross, net = as_float(gross_fee), as_float(net_fee)
    valid = require(
        (gross >= 0) & (gross < 1) & (net >= 0),
        f"Fees must be shares per period in [0, 1); got {gross_fee} gross and {net_fee} net.",
    )
    valid &= require(
        net <= gross,
        f"The net fee ({net_fee}) is the insurer's part of the gross fee ({gross_fee}), and cannot"
        " exceed it.",
    )
    return gross, poison(valid, net)


def fund_value(
    prices: Float[Array, "years+1 assets"], purchases: Float[Array, " assets"]
) -> Float[Array, " years+1"]:
    """A fund that spends `purchases` on the assets at the start of every year, and never sells.

    `prices` are total-return indices. The value at a date is before that date's purchases.
    """
    units = accumulate(purchases[None] / prices[:-1])
    return jnp.sum(units * prices, axis=1)


def return_of_premium(
    fund: Float[Array, " years+1"],
    guarantee: Float[Array, " years+1"],
    alive: Float[Array, " years+1"],
) -> Float[Array, " years"]:
    """Nominal cash flows at the end of each year: the larger of fund and guarantee, per policy.

    It is paid on death, and to all who start the last year. Section 6.1 of Fernandez-Arjona and
    Filipović, *A machine learning approach to portfolio pricing and risk management for
    high-dimensional problems*.
    """
    leaving = alive[:-1] - alive[1:].at[-1].set(0)
    return leaving * jnp.maximum(fund, guarantee)[1:]
