"""Learning from an earlier result, whose labelled rows are made to fit the problem as it now is.

A row is a state, a path and their loss. It stays true however `outer` has moved. If `inner` has
moved, a few rows are run again. Their differences have little noise, and show how to move all the
rows: a new drift or volatility is a shift or a stretch of the inner drivers, and a new rate scales
the losses. The network is fitted to the moved rows and tested on new ones. A start that fails gives
way to a fresh run, and in either case the replicates correct the network as they always do.
"""

import dataclasses
import zlib
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import as_count, matmul, on_device, power_of_two, resized, take_rows
from ..._internal._keys import fold_in
from ..._internal._steps import step
from ...core._laws import Tilt
from ...core._numpy_models import Batched, ModelError, StaleBatchesError
from ...core._problem import Problem, driver_dtype, inner_loss
from ...core._proxy import Proxy
from ...core._risk import BATCHES, KeptRows, Plan, Risk, Round
from ...proxies._standard import moments, reciprocal
from ...sampling._evaluate import inputs_of, losses_of, on_rows, states_of
from ...sampling._pool import Batch, normalised, relevance, search_tail, tails_of
from ._learn import Learned, before_learning, learn, refit
from ._plan import LEAST_CALLS, keeps_rows, plan_for_calls
from ._rounds import LabelledRows, choose_batches, schedule, simulate_batches
from ._simulate import REACH, Observed, Simulated
from ._states import StateValue, form_of
from ._value import NetworkValue

_TRIES = 3  # the most probes of old rows, and the most tests on new ones
_PROBE_SHARE, _PROBE_ROWS = 19, (32, 256)  # each takes one in so many calls, within these limits
# Rows are dear and fitting is cheap, so the network has these multiples of the usual units and
# steps. That halves the variance of its residuals, and so the calls that the replicates need.
_WIDER, _PATIENCE = 2, 12
# These are in units of the start's mean squared residual. Rows that err by less than the first are
# settled, and a network that errs by less than the second. A fresh run beats more than the third.
_SETTLED, _PASSED, _USELESS = 0.002, 1.5, 8
_PROGRESS = 0.5  # a move must leave at most this share of the differences' mean square
_RIDGES, _LOCAL_SHARES = (1e-4, 1e-3, 1e-2, 0.1), (0, 0.03, 1)  # chosen by leaving one row out


def learn_from(
    key: PRNGKeyArray, problem: Problem, start: Risk, calls: int, levels: tuple[float, ...]
) -> tuple[PRNGKeyArray, Plan, Learned, bool]:
    """The key and the plan for the replicates, what was learned, and whether the start served."""
    fresh, rows, value = plan_for_calls(problem, calls, levels), start.rows, start.state_value
    size, spent = int(np.clip(power_of_two(calls / _PROBE_SHARE), *_PROBE_ROWS)), 0
    is_enough = calls >= 2 * _TRIES * size + LEAST_CALLS
    if is_enough and rows and isinstance(value, StateValue) and _suits(value, rows, problem, fresh):
        # With the start's own key, the replicates would repeat paths that the network has seen.
        key = fold_in(key, zlib.crc32(np.asarray(rows.y).tobytes()))
        rows = on_device(rows, driver_dtype(problem))
        plan, learned, spent = _rolled(key, problem, fresh, value.proxy, rows, size)
        if learned is not None:
            checks = plan_for_calls(problem, calls - spent, levels, learns=False)
            sizes = {x: getattr(checks, x) for x in ("replicates", "scenarios", "paths", "pools")}
            return key, dataclasses.replace(plan, rolled=calls, **sizes), learned, True
        fresh = plan_for_calls(problem, calls - spent, levels)
    plan = dataclasses.replace(fresh, rolled=calls, probes=spent, worth=fresh.training)
    return key, plan, learn(key, problem, fresh), False


def _suits(value: StateValue, rows: KeptRows, problem: Problem, fresh: Plan) -> bool:
    """Whether the start has rows of this problem's form, and more than a fresh run would get."""
    return (
        keeps_rows(problem, fresh)
        and [x[:2] for x in value.form] == [x[:2] for x in form_of(problem)]
        and rows.z_inner.shape[1] == np.prod(problem.inner_shape)
        and value.proxy.inputs == rows.states.shape[1] + rows.z_inner.shape[1]
        and len(rows.y) > fresh.training
    )


def _rolled(
    key: PRNGKeyArray, problem: Problem, fresh: Plan, proxy: Proxy, rows: KeptRows, size: int
) -> tuple[Plan, Learned | None, int]:
    """The plan of the rounds that were run, what they learned if it is of use, and their calls."""
    count, test = len(rows.y), Round(size // BATCHES, 1, _PATIENCE * fresh.rounds[-1].steps)
    room = power_of_two(2 * (count + _TRIES * size) // (BATCHES * fresh.batch) + 1)
    plan = dataclasses.replace(fresh, rounds=(test,) * max(room, _TRIES + 1), views=("state",))
    plan = dataclasses.replace(plan, width=_WIDER * plan.width, derivatives=False)
    learned, rounds = before_learning(problem, plan), schedule(problem, plan)
    settings = take_rows(rounds, 0)._replace(scenarios=as_count(0))
    batches = choose_batches(key, problem, plan, learned.guide, settings)
    rows, spent, steepest, noise, error = _moved_rows(key, problem, proxy, rows, batches, size)
    if not error <= _USELESS * noise:
        return plan, None, spent

    table = LabelledRows(rows.states[:, None], rows.z_inner, rows.y[:, None], None, rows.weights)
    table, found = resized(table, len(learned.data.table.y)), _unobserved(batches, rows)
    learned = learned._replace(data=learned.data._replace(table=table, used=as_count(count)))
    tails, unaimed = tails_of(problem, plan.levels), dataclasses.replace(plan, aimed=False)
    for done in range(1, _TRIES + 1):
        learned = refit(problem, unaimed, learned, batches, found, settings)
        network, (_, law, paths, _) = cast(NetworkValue, learned.guide.value), learned.guide
        if isinstance(law, Tilt):  # a few new rows would aim the pools and turn the paths badly
            law = search_tail(key, network, law, tails, plan.pool, plan.batch)[0]
        paths = paths._replace(direction=steepest)
        learned = learned._replace(guide=learned.guide._replace(source=law, paths=paths))
        settings = take_rows(rounds, done)
        batches = choose_batches(key, problem, plan, learned.guide, settings)
        found = simulate_batches(key, problem, plan, learned.guide, batches, settings)
        missed = float(_missed(network, batches, cast(Observed, found), settings.scenarios, tails))
        if missed <= _PASSED * noise:
            break
    # The old rows' mean error is known as well as the last probe and the last test have shown it.
    doubt = (error + max(missed - _PASSED * noise, 0)) / noise / size
    worth = max(round(1 / (1 / count + doubt)), 1) if missed <= _USELESS * noise else 1
    plan = dataclasses.replace(plan, rounds=(test,) * done, probes=spent, worth=worth)
    return plan, learned if missed <= _USELESS * noise else None, plan.training


def _moved_rows(
    key: PRNGKeyArray, problem: Problem, proxy: Proxy, rows: KeptRows, batches: Batch, size: int
) -> tuple[KeptRows, int, Float[Array, " inner"], float, float]:
    """New rows, the calls spent, the steepest direction, and the start's and the rows' errors.

    Only states within the range of the batches' are run again, since `inner` may know no others.
    """
    z = np.asarray(batches.z).reshape(-1, batches.z.shape[2])
    states = np.asarray(inputs_of(problem, states_of(problem, z), z.dtype)).reshape(len(z), -1)
    low, high = np.nanmin(states, axis=0), np.nanmax(states, axis=0)
    slopes, steepest, variance = _slopes_and_noise(proxy, rows)
    rows = rows._replace(states=on_device(np.where(low == high, low, rows.states)))
    is_inside = np.all((low <= np.asarray(rows.states)) & (np.asarray(rows.states) <= high), axis=1)
    # Probes fall at even steps: half anywhere, and half where the loss is steep and changes show.
    chances, sizes = np.asarray(rows.weights, float) * is_inside, np.linalg.norm(slopes, axis=1)
    ends = np.cumsum(sum(x / (x.sum() or 1) for x in (chances, chances * sizes)))
    noise, error, tries = float(variance), np.inf, 0
    while is_inside.mean() > 0.5 and tries < _TRIES and error > _SETTLED * noise:
        tries += 1
        places = (np.arange(size) + float(jax.random.uniform(fold_in(key, tries)))) / size
        index = np.searchsorted(ends, places * ends[-1])
        losses = _run_again(problem, take_rows(rows, index))
        moved, before, after = _move(rows, slopes, on_device(index), losses)
        if not after < _PROGRESS * before:
            return rows, tries * size, steepest, noise, float(before)
        rows, error = moved, float(after)
    return rows, tries * size, steepest, noise, error


def _run_again(problem: Problem, rows: KeptRows) -> Float[Array, " n"]:
    """The rows' losses under the new `inner`, or NaN if it cannot take their states."""
    parts, structure = jax.tree.flatten(problem.outer.result)  # type: ignore[attr-defined]
    ends = np.cumsum([np.prod(getattr(x, "shape", ()), dtype=int) for x in parts])
    columns = np.split(np.asarray(rows.states), ends[:-1], axis=1)
    arrays = [
        x.reshape(len(x), *part.shape).astype(part.dtype) if hasattr(part, "shape") else None
        for x, part in zip(columns, parts, strict=True)
    ]
    states = jax.tree.unflatten(structure, arrays)
    if not isinstance(problem.inner, Batched):
        return on_rows(Partial(_loss, problem), (states, rows.z_inner), problem.dimension)
    try:
        return losses_of(problem, states, rows.z_inner)
    except StaleBatchesError:
        raise
    except ModelError:  # a fault of the model's own shows again in the fresh run
        return rows.y * np.nan


def _loss(problem: Problem, row: tuple[PyTree, Array]) -> Float[Array, ""]:
    return inner_loss(problem, *row)


@step
def _slopes_and_noise(proxy: Proxy, rows: KeptRows) -> tuple[Float[Array, "n inner"], Array, Array]:
    """The start's derivatives to the inner drivers, their mean's direction, and its error."""
    values, slopes = jax.vmap(jax.value_and_grad(proxy))(jnp.hstack([rows.states, rows.z_inner]))
    rounding = (16 * jnp.finfo(values.dtype).eps * rows.y) ** 2
    noise = matmul(normalised(rows.weights), (values - rows.y) ** 2 + rounding)
    mean = matmul(rows.weights, slopes := slopes[:, rows.states.shape[1] :])
    direction = mean * reciprocal(jnp.max(jnp.abs(mean), initial=0))
    return slopes, direction, noise + jnp.finfo(values.dtype).tiny


@step
def _move(
    rows: KeptRows, slopes: Array, index: Int[Array, " size"], losses: Float[Array, " size"]
) -> tuple[KeptRows, Float[Array, ""], Float[Array, ""]]:
    """One step of Gauss and Newton, and the differences' mean square before and after it.

    The new loss at `z` is taken to be the old one at `shift + (1 + stretch) z`, plus terms in that
    loss and the state. A ridge regression favours a shift and a stretch that all drivers share.
    """
    p, z = normalised(rows.weights), rows.z_inner
    centre, spread = moments(both := jnp.column_stack([rows.y, rows.states]), p)
    y, u = jnp.split((both - centre[None]) * reciprocal(spread)[None], [1], axis=1)
    own = [jnp.ones_like(y), y, u, u * y]
    each = [slopes[index], slopes[index] * z[index]]
    groups = [x[index] for x in own] + [x.sum(axis=1, keepdims=True) for x in each] + each
    gains = [reciprocal(jnp.mean(jnp.sum(x**2, axis=1))) for x in groups]
    kernels = jnp.stack([gain * matmul(x, x.T) for x, gain in zip(groups, gains, strict=True)])
    differences, is_local = losses - rows.y[index], np.array([0, 0, 0, 1, 0, 0, 1, 1], bool)

    def solved(settings: Array) -> tuple[Array, Array, Array]:
        shares = jnp.where(is_local, settings[1], 1)
        kernel = jnp.sum(shares[:, None, None] * kernels, axis=0)
        inverse = jnp.linalg.inv(kernel + settings[0] * jnp.eye(len(index), dtype=kernel.dtype))
        duals = matmul(inverse, differences)
        return jnp.mean((duals / jnp.diag(inverse)) ** 2), duals, shares

    grid = np.array([(ridge, share) for ridge in _RIDGES for share in _LOCAL_SHARES], z.dtype)
    found = jax.lax.map(solved, grid)
    after, duals, shares = take_rows(found, jnp.argmin(jnp.nan_to_num(found[0], nan=jnp.inf)))
    amounts = [shares[i] * gains[i] * matmul(duals, x) for i, x in enumerate(groups)]
    shift, stretch = (amounts[i] + amounts[i + 2] for i in (len(own), len(own) + 1))
    z = jnp.clip((z - shift[None]) * jnp.exp(-stretch)[None], -REACH, REACH)
    y = rows.y + sum(matmul(x, amount) for x, amount in zip(own, amounts, strict=False))
    return rows._replace(z_inner=z, y=y), jnp.mean(differences**2), after


def _unobserved(batches: Batch, rows: KeptRows) -> Observed | Simulated:
    """A round without new rows."""
    like = rows.z_inner, rows.weights, rows.y, rows.states
    zeros = [np.zeros(batches.weights.shape + x.shape[1:], x.dtype) for x in like]
    return Observed._make([*on_device(zeros), {}])


@step
def _missed(
    value: NetworkValue, batches: Batch, found: Observed, count: Array, tails: Array
) -> Array:
    """The network's mean squared residual on a round's rows."""
    guesses = jax.vmap(jax.vmap(value.on_path))(batches.z, found.z_inner)
    weights = found.ratios * relevance(batches.weights, tails)
    weights = normalised((weights * (jnp.arange(weights.shape[1]) < count)[None]).ravel())
    return jnp.sum(jnp.where(weights > 0, weights * (found.losses - guesses).ravel() ** 2, 0))
