"""Contracts as points, for fits."""

from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import Real, Record, parameter, safe_sqrt
from .._internal._checks import is_traced, require_choice
from ..core._proxy import Abilities, DescribedFit, Fit, Proxy, abilities_of, require_fit, saved_as
from ..core._sample import Sample, probabilities
from ..proxies._standard import reciprocal
from ._portfolio import Portfolio

Form = Literal["amounts", "ratios", "moneyness"]

CATEGORICAL = (0, 1)
_WIDTH = 8
_LARGEST_RATIO = 100.0


@jax.jit(static_argnames="form")
def attributes(portfolio: Portfolio, *, form: Form = "amounts") -> Float[Array, "n columns"]:
    """A portfolio as a matrix of inputs for a fit, with a row for each contract.

    The columns are the rider, gender, age, account, death base, withdrawal base, withdrawal rate
    and maturity. Those in `annuities.CATEGORICAL` are categories.

    Args:
        form: `"ratios"` gives both bases as multiples of the account, at most 100, as the network
            of Hejazi and Jackson reads them. Most contracts then crowd at the low end of the range.
            `"moneyness"` gives `log(account / guarantee)` instead, held between -2 and 1.5, and
            adds the share of the guarantee that is withdrawn by maturity.
    """
    require_choice(form, "form", get_args(Form))
    account, base, rate = (
        portfolio.account_value,
        portfolio.guarantee_value,
        portfolio.withdrawal_rate,
    )
    if form != "amounts":
        base = base * reciprocal(jnp.maximum(account, base / _LARGEST_RATIO))
    if form == "moneyness":
        base = jnp.clip(-jnp.log(base), -2, 1.5)
    columns = [
        portfolio.rider,
        portfolio.gender,
        portfolio.age,
        account,
        base,
        base * portfolio.rider,
    ]
    columns += [rate, portfolio.maturity]
    columns += [jnp.minimum(rate * portfolio.maturity, 1)] * (form == "moneyness")
    return jnp.column_stack(columns).astype(account.dtype)


@saved_as("moneyness-distance")
class MoneynessDistance(Record):
    """The distance between `attributes` that Hejazi and Jackson give to `proxies.idw`.

    Age, maturity and withdrawal rate are each multiplied by `exp(-account / death base)`, and
    differences in age count only near `max_age`, the oldest in the portfolio.
    """

    max_age: Real = parameter(default=60.0)
    gamma: Real = parameter(default=1.0)

    def __call__(self, x: Float[Array, " 8"], y: Float[Array, " 8"]) -> Float[Array, ""]:
        def damped(point: Array) -> Array:
            return point * jnp.where(point[4] > 0, jnp.exp(-point[3] * reciprocal(point[4])), 0)

        gaps = (damped(x) - damped(y)) ** 2
        age = jnp.exp((x[2] + y[2]) / 2 - self.max_age) * gaps[2]
        return safe_sqrt(age + gaps[6] + gaps[7] + self.gamma * jnp.sum(x[:2] != y[:2]))


@saved_as("per-guarantee")
class PerGuarantee(Proxy):
    """The death base times a proxy of scale-free attributes, one for each rider.

    A rider that it was not fitted to gets NaN, never a guess.
    """

    death: Proxy | None
    withdrawal: Proxy | None

    @property
    def inputs(self) -> int:
        return _WIDTH

    def evaluate(self, x: Float[Array, " 8"]) -> Float[Array, ""]:
        u = _scale_free(x)
        parts = [jnp.nan if part is None else part(u) for part in (self.death, self.withdrawal)]
        return jnp.where(x[4] == 0, 0, x[4] * jnp.where(x[0] == 1, parts[1], parts[0]))


def per_guarantee(fit: Fit) -> Fit:
    """Transform a fit of `attributes` so that it fits each rider apart, per unit of guarantee.

    A contract's value and Greeks scale with its size, so `fit` sees one input fewer: gender, age,
    `account / (account + guarantee)`, the withdrawal rate, the maturity, and the share of the
    guarantee that is withdrawn by then, whose cap is a kink in the value. Rows are weighted by
    their guarantees, so that a fit which matches means matches totals.
    """
    require_fit(fit)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.x.shape[1] != _WIDTH or sample.reduced or is_traced(sample):
            raise ValueError("per_guarantee fits the columns of annuities.attributes, outside jit.")
        parts: list[Proxy | None] = [None, None]
        for rider, part_key in enumerate(jax.random.split(key)):
            rows = (sample.x[:, 0] == rider) & (sample.x[:, 4] > 0)
            if rows.any():
                x, weights = sample.x[rows], (probabilities(sample) * sample.x[:, 4])[rows]
                part = Sample(jax.vmap(_scale_free)(x), sample.y[rows] / x[:, 4], weights=weights)
                parts[rider] = fit(part_key, part)
        if not any(parts):
            raise ValueError("per_guarantee needs contracts with a guarantee above zero.")
        return PerGuarantee(
            parts[0], parts[1], report=getattr(parts[1] or parts[0], "report", None)
        )

    name = f"annuities.per_guarantee({abilities_of(fit).name})"
    return DescribedFit(Abilities(name), run)


def _scale_free(x: Float[Array, " 8"]) -> Float[Array, " 6"]:
    moneyness = x[3] * reciprocal(x[3] + x[4])
    return jnp.stack([x[1], x[2], moneyness, x[6], x[7], jnp.minimum(x[6] * x[7], 1)])
