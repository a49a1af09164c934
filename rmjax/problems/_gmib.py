"""A variable annuity with a guaranteed minimum income benefit (GMIB)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import models
from .._internal._arrays import Real, Record, as_float, cast, matmul, parameter, safe_sqrt
from .._internal._checks import require, require_count
from ..core._problem import Problem
from ..models import Transition

State = Float[Array, " 3"]
_NODES = 12  # per axis of the quadrature; more move a value by at most about 2e-5 of itself


def gmib(
    *,
    horizon: Real = 1.0,
    maturity: Real = 15.0,
    income: Real = 10.792,
    payments: int = 50,
    log_account: Real = 4.605,
    account_drift: Real = 0.05,
    account_volatility: Real = 0.18,
    rate: Real = 0.025,
    rate_reversion: Real = 0.25,
    rate_mean: Real = 0.02,
    rate_volatility: Real = 0.01,
    rate_risk_premium: Real = 0.02,
    mortality: Real = 0.01,
    mortality_growth: Real = 0.07,
    mortality_volatility: Real = 0.0012,
    account_rate_correlation: Real = -0.3,
    account_mortality_correlation: Real = 0.06,
    rate_mortality_correlation: Real = -0.04,
) -> Problem:
    """At maturity a survivor takes the larger of the account and a life annuity of `income`.

    The state is the log account, the short rate and the force of mortality at the horizon. With
    the integral of the last two they form a linear Gaussian system. So pure endowments are
    exponential-affine, and one exact step under the endowment's forward measure reaches maturity.
    `exact` integrates Black's formula over the rate and mortality at maturity. Section 4.3 of
    Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural Networks*.

    Args:
        payments: the most yearly payments of the annuity.
    """
    require((horizon > 0) & (maturity > horizon), "The dates must satisfy 0 < horizon < maturity.")
    sizes = as_float([account_volatility, rate_volatility, mortality_volatility])
    require(sizes >= 0, "A volatility must not be negative.")
    a, b, c = account_rate_correlation, account_mortality_correlation, rate_mortality_correlation
    correlation = as_float([[1, a, b], [a, 1, c], [b, c, 1]])
    loadings = sizes[:, None] * models.correlation_factor(correlation)
    noise = jnp.pad(matmul(loadings, loadings.T), (0, 1))

    def transition(earns_rate: int, drift: Real, pull: Real, time: Real) -> Transition:
        matrix = [
            [0, earns_rate, 0, 0],
            [0, -rate_reversion, 0, 0],
            [0, 0, mortality_growth, 0],
            [0, 1, 1, 0],
        ]
        constant = [drift - account_volatility**2 / 2, pull, 0, 0]
        return models.linear_transition(as_float(matrix), as_float(constant), noise, time)

    pull = rate_reversion * rate_mean
    pricing = functools.partial(transition, 1, 0, pull - rate_risk_premium * rate_volatility)
    real = transition(0, account_drift, pull, horizon)
    annuity = jax.vmap(pricing)(jnp.arange(1.0, require_count(payments, "payments") + 1))
    start = as_float([log_account, rate, mortality])
    contract = _build(start, real, pricing(maturity - horizon), annuity, income)
    return Problem(contract.outer, contract.inner, (3,), (3,), exact=contract.value)


class _Gmib(Record):
    mean: State
    loadings: Float[Array, "3 3"]
    forward_matrix: Float[Array, "3 3"]
    forward_shift: State
    forward_loadings: Float[Array, "3 3"]  # the account has the last driver to itself
    endowment: Float[Array, " 4"]  # its logarithm, on the state and a constant
    annuity: Float[Array, "payments 4"]
    income: Real = parameter()

    def outer(self, z: State) -> State:
        own = cast(self, z.dtype)
        return own.mean + matmul(own.loadings, z)

    def inner(self, state: State, z: State) -> Float[Array, ""]:
        own = cast(self, z.dtype)
        end = matmul(own.forward_matrix, state) + own.forward_shift
        end += matmul(own.forward_loadings, z)
        annuity = jnp.sum(jnp.exp(matmul(own.annuity, jnp.append(end, 1))))
        return own._discount(state) * jnp.maximum(jnp.exp(end[0]), own.income * annuity)

    def value(self, state: State) -> Float[Array, ""]:
        own = cast(self, state.dtype)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        grid = jnp.asarray([(x, y, 0) for x in nodes for y in nodes], state.dtype)
        mass = jnp.asarray(np.outer(weights, weights).ravel() / weights.sum() ** 2, state.dtype)
        # Each payment's exponential is one factor for the state times one for the node.
        centre = matmul(own.forward_matrix, state) + own.forward_shift
        moves = matmul(own.forward_loadings, grid.T)
        payments = own.income * jnp.exp(matmul(own.annuity, jnp.append(centre, 1)))
        guarantee = matmul(payments, jnp.exp(matmul(own.annuity[:, :3], moves)))
        account = jnp.exp(centre[0] + moves[0])
        variance = own.forward_loadings[0, 2] ** 2
        values = guarantee + models.black(account * jnp.exp(variance / 2), guarantee, variance)
        return own._discount(state) * jnp.sum(mass * values)

    def _discount(self, state: State) -> Float[Array, ""]:
        return jnp.exp(matmul(self.endowment, jnp.append(state, 1)))


@jax.jit
def _build(
    start: State, real: Transition, pricing: Transition, annuity: Transition, income: Real
) -> _Gmib:
    def endowment(step: Transition) -> Float[Array, " 4"]:
        return jnp.append(-step.matrix[3, :3], step.covariance[3, 3] / 2 - step.shift[3])

    def root(covariance: Float[Array, "4 4"]) -> Float[Array, "3 3"]:
        """A factor whose first two drivers fix the rate and mortality."""
        ordered = covariance[2::-1, 2::-1]
        sizes = safe_sqrt(jnp.diag(ordered))
        safe = jnp.where(sizes > 0, sizes, 1)
        correlation = jnp.fill_diagonal(ordered / jnp.outer(safe, safe), 1, inplace=False)
        return (sizes[:, None] * models.correlation_factor(correlation))[::-1]

    # Weighting by exp(-integral) moves a normal's mean by minus its covariance with the integral.
    return _Gmib(
        matmul(real.matrix[:3, :3], start) + real.shift[:3],
        root(real.covariance),
        pricing.matrix[:3, :3],
        pricing.shift[:3] - pricing.covariance[:3, 3],
        root(pricing.covariance),
        endowment(pricing),
        jax.vmap(endowment)(annuity),
        income,
    )
