"""Macro-repetition."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..._internal._batching import batch_map
from ..._internal._checks import is_traced, require_count
from ..._internal._keys import fold_in
from ..._internal._progress import announce
from ..._internal._tracing import as_pytree
from ...core._measures import FIGURES, mean_and_error
from ...core._problem import Problem
from ...core._risk import Estimator, Risk
from ..methods._value import MeanValue


def repeat(estimator: Estimator, repetitions: int, *, parallel: bool = False) -> Estimator:
    """Run an estimator on independent keys, under one compilation, and average the results.

    Repetition `i` uses `jax.random.fold_in(key, i)`, so asking for more keeps the first ones.
    `diagnostics["repetitions"]` holds each run's `mean`, `value_at_risk`, `expected_shortfall` and
    `capital`; `diagnostics["standard_errors"]` those of their averages; `diagnostics["proxies"]`
    each run's proxy. These standard errors do not see an estimator's bias, so there is no interval.
    `conditional_value` is the mean of the runs', which `with_interval` can check. If the runs have
    `standard_errors`, the result's are their means, which hold even if all the runs err alike.

    Args:
        parallel: give whole repetitions to the devices, in place of spreading each one's work.
            That suits many small runs. The estimator is then traced: it raises no warning, and
            a failed run shows as an error about NaN.

    >>> import jax, rmjax
    >>> estimator = rmjax.repeat(rmjax.nested(outer=1_000, inner=50), 3)
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("call-5"))
    >>> risk.diagnostics["repetitions"]["capital"].shape
    (3,)
    """
    require_count(repetitions, "repetitions", minimum=2)

    def repeated(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        runs = _spread if parallel else _in_turn
        risks = runs(estimator, key, problem, repetitions)
        table = jnp.array([[getattr(risk, name) for name in FIGURES] for risk in risks])
        means, errors = mean_and_error(table)
        diagnostics: dict[str, Any] = {
            "repetitions": dict(zip(FIGURES, table.T, strict=True)),
            "standard_errors": dict(zip(FIGURES, errors, strict=True)),
            "proxies": tuple(risk.proxy for risk in risks),
        }
        own = [risk.standard_errors for risk in risks]
        diagnostics |= risks[0].diagnostics
        gradients = sum(risk.diagnostics["gradient_evaluations"] for risk in risks)
        values = tuple(risk.conditional_value for risk in risks)
        return Risk(
            means[0],
            means[1],
            means[2],
            level=risks[0].level,
            evaluations=sum(risk.evaluations for risk in risks),
            conditional_value=None if any(x is None for x in values) else MeanValue(values),
            diagnostics=diagnostics | {"gradient_evaluations": gradients},
            measures=jax.tree.map(lambda *x: sum(x) / len(x), *(risk.measures for risk in risks)),
            standard_errors=None if None in own else jax.tree.map(lambda *x: sum(x) / len(x), *own),
        )

    return repeated


def _in_turn(estimator: Estimator, key: PRNGKeyArray, problem: Problem, count: int) -> list[Risk]:
    risks = []
    for index in range(count):
        risks.append(_once(estimator, key, problem, index))
        if not is_traced(risks[-1].mean):
            announce("Repeating", index + 1, count)
    return risks


def _spread(estimator: Estimator, key: PRNGKeyArray, problem: Problem, count: int) -> list[Risk]:
    def one(index: Int[Array, ""]) -> Risk:
        return _once(estimator, key, problem, index)

    stacked = batch_map(one, jnp.arange(count), block_size=1, task="Repeating")
    arrays, rest = eqx.partition(stacked, eqx.is_array)
    return [eqx.combine(jax.tree.map(lambda x, k=k: x[k], arrays), rest) for k in range(count)]


def _once(
    estimator: Estimator, key: PRNGKeyArray, problem: Problem, index: Int[Array, ""] | int
) -> Risk:
    """One run, without its scenarios, which would fill the memory."""
    risk = estimator(fold_in(key, index), problem)
    figures = risk.mean, risk.value_at_risk, risk.expected_shortfall
    value = risk.conditional_value and as_pytree(risk.conditional_value)
    kept = {"gradient_evaluations": risk.diagnostics.get("gradient_evaluations", 0)}
    kept |= {name: x for name, x in risk.diagnostics.items() if name == "pool"}
    return Risk(
        *figures,
        risk.level,
        risk.evaluations,
        proxy=risk.proxy,
        conditional_value=value,
        diagnostics=kept,
        standard_errors=risk.standard_errors,
        measures=risk.measures,
    )
