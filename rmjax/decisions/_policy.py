"""The best policy for a product with repeated decisions, and the fee at which it is fair."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import Real, Record, as_float, reshaped, take_rows
from .._internal._checks import optional_count, poison, require
from .._internal._steps import step, while_loop, without_derivatives
from ..contracts._contract import Contract
from ..contracts._simulation import Count, PathSettings
from ..contracts._traced import Date
from ..core._measures import Estimate, Measure
from ..core._risk import Printout, ShowsFigures, counted, with_error
from ..sampling._drivers import Drivers
from ._backward import SamplePaths
from ._decisions import Decisions, Product, Rule, flat_held, read_product
from ._greeks import find_jumps, with_greeks
from ._solve import Settings, read_goal, solve

_FIRST_FEES = 0.005, 0.02  # the first two that are tried
_MOST_FEES = 12


class PolicyState(NamedTuple):
    """The state of `Policy.contract`: the market, what is held after acting, and the amount."""

    market: PyTree
    held: PyTree
    amount: Float[Array, "..."]


class Policy(ShowsFigures, Record):
    """`policy(date, market, held)` is the action, with the arguments of `bounds`.

    `jax.vmap` batches them. Trust it only on markets like those that the paths reach at that date.

    Attributes:
        value: on fresh paths, the mean of the amounts' sum, or the measure if one was given. So no
            best policy is worse, up to the `standard_error`.
        upper: the dual bound on the best mean, with its own standard error. It is infinite if there
            is none: with a measure, infinite bounds, over three numbers held or in the action, or a
            gain too narrow for the grid.
        mean_actions: at each date.
        paths: how many measured the value. Under `jit` this is an array.
        times: of the dates.
    """

    value: Float[Array, ""]
    standard_error: Float[Array, ""]
    upper: Estimate
    mean_actions: Float[Array, " dates *shape"]
    paths: Count
    times: tuple[float, ...] | None = eqx.field(static=True, repr=False)
    _product: Product = eqx.field(repr=False)
    _rule: Rule = eqx.field(repr=False)
    _sample: SamplePaths = eqx.field(repr=False)

    def __call__(self, date: Int[ArrayLike, ""], market: PyTree, held: PyTree) -> Array:
        (date, valid), product = self._product.market.checked_date(date), self._product
        state = jax.eval_shape(lambda x: take_rows(x, 0), product.market.paths.result)
        forms = {"market": (state, market), "held": (product.unflatten.result[0], held)}
        for name, (own, given) in forms.items():
            if _form(own) != _form(given):
                own, given = jax.tree.map(np.shape, (own, given))
                raise ValueError(
                    f"`{name}` must have the shapes {own}; got {given}. For a batch, use jax.vmap."
                )
        arrays = jax.tree.map(jnp.asarray, (market, held))
        return poison(valid, _act(product, self._rule, date, *arrays))

    @property
    def contract(self) -> Contract:
        """The amounts of a holder who follows the policy. Its state is a `PolicyState`."""
        market, paths = self._product.market, Partial(_states, self._product, self._rule)
        times = None if self.times is None else np.array(self.times)
        return Contract(paths, _amount, market.shape, times=times, dtype=market.dtype)

    def _figures(self) -> Printout:
        rows = [["Value of the policy", with_error(self.value, self.standard_error)]]
        if np.isfinite(self.upper.value).any():
            rows.append(["Upper bound", with_error(*self.upper)])
        title = f"Policy measured on {counted(self.paths)} paths, ± one standard error"
        return Printout(title, [["Figure", "Value"], *rows])


def _form(tree: PyTree) -> list[tuple[object, ...]]:
    """Each array's keys in dictionaries, and its shape. A plain tuple may stand for a named one."""
    leaves = jax.tree.leaves_with_path(tree)
    return [(*(k.key for k in path if hasattr(k, "key")), np.shape(x)) for path, x in leaves]


@step
def _act(product: Product, rule: Rule, date: Date, market: PyTree, held: PyTree) -> Array:
    flat = flat_held(held, product.start.dtype)
    action = rule(product, date, market, flat, product.range(date, market, flat)[0])
    return product.unflatten(flat, action)[1]


def _states(product: Product, rule: Rule, z: Array) -> PolicyState:
    markets = product.market.paths(z)
    course = product.follow(rule, markets)
    held, _ = jax.vmap(product.unflatten)(course.after, course.actions)
    return PolicyState(markets, held, course.amounts)


def _amount(_: Date, state: PolicyState) -> Float[Array, ""]:
    return state.amount


def best_policy(
    measure: Measure | None = None,
    *,
    paths: int | None = None,
    training: int | None = None,
    steps: int | None = None,
    drivers: Drivers | None = None,
) -> Callable[[PRNGKeyArray, Decisions], Policy]:
    """The policy whose amounts' sum has the greatest mean, or the least `measure(-sums, weights)`.

    For the mean, with at most three numbers held and three in the action, it regresses backwards on
    a grid of what is held, which finds kinks and all-or-nothing choices, and gives a dual bound.
    Otherwise, or if that bound is over 0.5% away, it trains a network by gradients through the
    simulator. Where there are several rules, independent paths choose among them.

    `jax.grad` of the `value` holds the policy fixed. A parameter that moves a jump, or a kink that
    the holder aims at, gets a difference of whole runs instead.

    Args:
        measure: a JAX function `f(losses, weights)`, such as those of `rmjax.measures`. The best
            action then often depends on the gains so far. Put them in what is held to allow that.
        paths: that measure the value. By default 65,536, or fewer if they are very long, and for
            the mean up to 16 times as many, to bring the standard error to 0.05% of it.
        training: paths to learn from. By default 1,024 to 16,384 for the grid, and 131,072 for a
            network.
        steps: of a network's training, each on 512 paths; by default 2,000.
        drivers: by default, blocks of Sobol points with independent scrambles.

    >>> import jax, rmjax
    >>> policy = rmjax.best_policy()(jax.random.key(0), rmjax.problems.swing())
    >>> round(float(policy.value), 1), round(float(policy(0, 25.0, 0.0)))
    (65.3, 6)
    """
    sizes = PathSettings(None, paths, training, drivers).checked()
    steps = optional_count(steps, "steps")
    if measure is not None and not callable(measure):
        raise TypeError(f"measure must be a function f(losses, weights); got {measure!r}.")

    def learn(key: PRNGKeyArray, decisions: Decisions) -> Policy:
        product = read_product(decisions)
        goal = read_goal(measure, sizes.fresh_blocks(key, product.market), product.start.dtype)
        action_jumps, parameters = find_jumps((product, goal))
        years = decisions.times or tuple(range(1, product.market.dates + 1))
        settings = Settings(sizes, steps, years, action_jumps)
        with without_derivatives((key, product, goal)) as plain:
            found = solve(*plain, settings)
        loss = with_greeks(found.loss.value, key, parameters, found.rule, settings)
        value, upper = _values(loss, found.loss.standard_error, found.gap, goal.is_mean)
        actions = reshaped(found.actions, product.market.dates, *product.unflatten.result[1].shape)
        figures = value, found.loss.standard_error, upper, actions, found.paths
        return Policy(*figures, decisions.times, product, found.rule, found.sample)

    return learn


@step
def _values(loss: Array, error: Array, gap: Estimate, is_mean: bool) -> tuple[Array, Estimate]:
    value = -loss if is_mean else loss
    return value, Estimate(value + gap.value, jnp.hypot(error, gap.standard_error))


def fair_fee(
    key: PRNGKeyArray,
    product: Callable[[Array], Decisions],
    premium: Real,
    method: Callable[[PRNGKeyArray, Decisions], Policy] | None = None,
) -> Estimate:
    """The yearly fee at which `product(fee)` is worth its premium to a holder who acts at best.

    It is found by the secant method, with the policy learned again for each fee on the same paths.

    Args:
        method: by default `best_policy()`.
    """
    method, premium = method or best_policy(), as_float(premium)

    def going(state: PyTree) -> Array:
        count, _, excess, error = state
        return (count < 2) | ((count < _MOST_FEES) & (abs(excess[1]) > error))

    def next_fee(fees: Array, excess: Array) -> Array:
        return fees[1] - excess[1] * (fees[1] - fees[0]) / (excess[1] - excess[0])

    def advance(state: PyTree) -> PyTree:
        count, fees, excess, _ = state
        secant = next_fee(fees, excess).clip(fees.min() / 4, fees.max() * 4)
        fee = jnp.where(count < 2, fees[0], secant)
        policy = method(key, product(fee))
        pushed = (jnp.append(x[1:], y) for x, y in ((fees, fee), (excess, policy.value - premium)))
        return count + 1, *pushed, policy.standard_error + 1e-5 * abs(premium)

    fees = jnp.array(_FIRST_FEES, premium.dtype)
    _, fees, excess, error = while_loop(going, advance, (jnp.int32(0), fees, 0 * fees, 0 * fees[0]))
    valid = require(
        abs(excess[1]) <= error,
        lambda: (
            f"No positive fee was found that makes the product worth {premium:g}. At a fee of"
            f" {fees[1]:.3g} it is worth {premium + excess[1]:.6g}."
        ),
    )
    slope = (excess[1] - excess[0]) / (fees[1] - fees[0])
    return Estimate(poison(valid, next_fee(fees, excess)), error / abs(slope))
