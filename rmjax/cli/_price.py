"""`rmjax price`: a contract with early exercise, or a product with repeated decisions."""

import functools
import inspect
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import rmjax

from ._arguments import Float64, Json, Seed, load_function, load_object
from ._dated import (
    NAME,
    Output,
    PathCount,
    TrainingCount,
    contract_record,
    fields,
    print_cost,
    write_by_date,
)
from ._output import (
    Record,
    number_format,
    percent,
    print_table,
    report,
    require_destinations,
    run_record,
    run_text,
)
from ._setup import noted_warnings, using_jax, without_unrolling

if TYPE_CHECKING:
    from jax import Array


def price(
    contract: Annotated[str, Argument(help=NAME)],
    paths: PathCount = None,
    training: TrainingCount = None,
    inner: Annotated[
        int | None,
        Option(help="The nested paths that tighten the upper bound. [default: as needed]"),
    ] = None,
    shortfall: Annotated[
        float | None,
        Option(help="With repeated decisions, minimise the expected shortfall at this level."),
    ] = None,
    fair_fee: Annotated[
        float | None,
        Option(help="With repeated decisions, find the `fee` at which the value is this premium."),
    ] = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[
        Path | None, Option(help="Plot the decisions to a PNG, PDF or SVG file.")
    ] = None,
) -> None:
    """Bound the price of a contract with early exercise, or with repeated decisions."""
    without_unrolling()
    import jax

    from ..problems._contracts import CONTRACTS
    from ..problems._decisions import DECISIONS

    require_destinations(plot, output)
    if contract in CONTRACTS and not CONTRACTS[contract].exercisable:
        advice = f"`rmjax exposure {contract}` gives its value."
        raise ValueError(f"{contract} is not an option. {advice}")
    sizes: Record = {"paths": paths, "training": training}
    named = CONTRACTS | DECISIONS
    with noted_warnings() as warnings, using_jax(float64, on_threads=True):
        if contract in named:
            option = named[contract].factory()
        else:
            option = load_object(contract, rmjax.Contract, list(named), also=rmjax.Decisions)
        if isinstance(option, rmjax.Decisions):
            if inner is not None:
                raise ValueError("--inner is for early exercise, and not for repeated decisions.")
            policy, record = _find_policy(contract, option, seed, sizes, shortfall, fair_fee)
        elif shortfall is not None or fair_fee is not None:
            raise ValueError("--shortfall and --fair-fee are for repeated decisions.")
        else:
            method, start = rmjax.early_exercise(**sizes, inner=inner), time.perf_counter()
            result = method(jax.random.key(seed), option)
    if isinstance(option, rmjax.Decisions):
        report(record | {"warnings": warnings}, json, _print_policy)
        if output is not None:
            rmjax.tables.write(output, _by_date(policy))
        if plot is not None:
            rmjax.plots.save(plot, rmjax.plots.policy_actions(policy, title=contract))
        return
    record = {"contract": contract} | fields(result, "lower", "upper", "exercised", "inner")
    report(record | contract_record(result, seed, warnings, start), json, _print_price)
    write_by_date(output, result, ["exercised"])
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.exercise_boundary(result, title=contract))


def _print_price(record: Record) -> None:
    number, errors = number_format([record["lower"], record["upper"]]), record["standard_errors"]
    rows = [
        [f"{name.capitalize()} bound", number(record[name]), number(errors[name])]
        for name in ("lower", "upper")
    ]
    print(record["contract"])
    print_table(["", "Price", "Standard error"], rows)
    print(f"Exercised before the last date on {sum(record['exercised'][:-1]):.1%} of paths.")
    print_cost(record)


def _find_policy(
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
    key, method = jax.random.key(seed), rmjax.best_policy(measure, **sizes)
    start = time.perf_counter()
    policy = method(key, decisions)
    found = {"value": (policy.value, policy.standard_error), "upper": policy.upper}
    if of_fee is not None and premium is not None:
        found["fair_fee"] = rmjax.fair_fee(key, of_fee, premium, method)
    record: Record = {"contract": name, "shortfall": shortfall, "paths": int(policy.paths)}
    record |= {figure: float(value) for figure, (value, _) in found.items()}
    record["standard_errors"] = {figure: float(error) for figure, (_, error) in found.items()}
    return policy, record | run_record(seed, policy.value.dtype, [], start)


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
