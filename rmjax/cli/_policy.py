"""`rmjax price` of a product with repeated decisions."""

import functools
import inspect
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import rmjax

from ._arguments import load_function
from ._output import Record, number_format, percent, print_table, report, run_record, run_text

if TYPE_CHECKING:
    from jax import Array


def find_policy(
    name: str,
    decisions: "rmjax.Decisions",
    seed: int,
    sizes: Record,
    shortfall: float | None,
    premium: float | None,
) -> tuple["rmjax.Policy", Record]:
    """The best policy, and the record of its figures and of any fair fee."""
    import jax

    from .._internal._checks import require_level
    from ..problems._decisions import DECISIONS

    if shortfall is None and name in DECISIONS:
        shortfall = DECISIONS[name].shortfall
    measure = None
    if shortfall is not None:
        require_level(shortfall)
        measure = functools.partial(_shortfall, shortfall)
    of_fee = None if premium is None else _of_fee(name, measure is None)
    key, method, start = (
        jax.random.key(seed),
        rmjax.best_policy(measure, **sizes),
        time.perf_counter(),
    )
    policy = method(key, decisions)
    found = {"value": (policy.value, policy.standard_error), "upper": policy.upper}
    if of_fee is not None and premium is not None:
        found["fair_fee"] = rmjax.fair_fee(key, of_fee, premium, method)
    record: Record = {"contract": name, "shortfall": shortfall, "paths": int(policy.paths)}
    record |= {figure: float(value) for figure, (value, _) in found.items()}
    record["standard_errors"] = {figure: float(error) for figure, (_, error) in found.items()}
    return policy, record | run_record(seed, policy.value.dtype, [], start)


def show_policy(
    policy: "rmjax.Policy", record: Record, json: bool, output: Path | None, plot: Path | None
) -> None:
    report(record, json, _print_policy)
    if output is not None:
        rmjax.tables.write(output, _by_date(policy))
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.policy_actions(policy, title=record["contract"]))


def _shortfall(level: float, losses: "Array", weights: "Array") -> "Array":
    return rmjax.expected_shortfall(losses, level, weights=weights)


def _of_fee(name: str, is_mean: bool) -> Callable[["Array"], "rmjax.Decisions"]:
    from ..problems._decisions import DECISIONS

    advice = " --fair-fee needs a function with an argument `fee`."
    factory = DECISIONS[name].factory if name in DECISIONS else load_function(name, advice)
    if "fee" not in inspect.signature(factory).parameters or not is_mean:
        raise ValueError(
            "--fair-fee needs a function with an argument `fee`, as withdrawal-guarantee has, and"
            " a holder who maximises the mean."
        )
    return lambda fee: factory(fee=fee)


def _by_date(policy: "rmjax.Policy") -> Record:
    import numpy as np

    means = np.asarray(policy.mean_actions).reshape(len(policy.mean_actions), -1).T
    columns: Record = {"date": np.arange(means.shape[1])}
    if policy.times is not None:
        columns["time"] = np.array(policy.times)
    return columns | {
        f"mean_action_{k}" if len(means) > 1 else "mean_action": x for k, x in enumerate(means)
    }


def _print_policy(record: Record) -> None:
    level, errors = record["shortfall"], record["standard_errors"]
    labels = {
        "value": "Value of the policy" if level is None else f"Expected shortfall {percent(level)}"
    }
    labels |= {"upper": "Upper bound"} if math.isfinite(record["upper"]) else {}
    number = number_format([record[name] for name in labels])
    rows = [[label, number(record[name]), number(errors[name])] for name, label in labels.items()]
    if "fair_fee" in record:
        rows.append(["Fair fee", f"{record['fair_fee']:.4%}", f"{errors['fair_fee']:.4%}"])
    print(record["contract"])
    print_table(["", "Value", "Standard error"], rows)
    print(f"{record['paths']:,} paths; {run_text(record)}")
