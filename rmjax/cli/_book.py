"""`rmjax book`: each position's own risk, its share of the book's, and the best hedge."""

import math
import re
import time
from pathlib import Path

import rmjax

from . import _arguments as arguments
from . import _output as out
from ._arguments import Float64, Json, Level, Seconds, Seed
from ._setup import noted_warnings, using_jax

_OUTER_COMMA = re.compile(r",(?![^\[]*\])")  # not that of a position's index, as in grid[0,1]


def book(
    problem: str,
    positions: str = "positions",
    weights: list[str] | None = None,
    hedge: list[str] | None = None,
    budget: int | None = None,
    seconds: Seconds = None,
    level: Level = 0.99,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Path | None = None,
) -> None:
    """Estimate each position's own risk, and its share of the whole book's.

    Args:
        problem: The scenarios: file.py:name, or a problem from `rmjax list`.
        positions: The function positions(state, z): its name in that file, or file.py:name.
        weights: The holdings that are not 1, as in call=2,put=-1, or 0=2 in a vector.
        hedge: Choose these holdings for the least capital, as in stock=-2:2,put=0:inf.
        budget: The most evaluations to spend. [default: 4,000,000]
        plot: Plot the positions' capital to a PNG, PDF or SVG file.
    """
    arguments.require_one(budget=budget, seconds=seconds)
    held, bounds = _entries(weights, "weights", "call=2"), _entries(hedge, "hedge", "stock=-2:2")
    if both := [name for name in held if name in bounds]:
        raise ValueError(f"{both[0]} is in both --weights and --hedge.")
    out.require_destinations(plot)

    import jax
    import numpy as np

    from ..core._problem import driver_dtype, require_problem
    from ..core._tail import warn_of_low_level
    from ..estimators.books._positions import with_positions

    with noted_warnings() as warnings, using_jax(float64):
        warn_of_low_level(level)
        model = arguments.load_problem(problem)
        if ":" not in problem + positions:
            example = f"--positions book.py:{positions}"
            raise ValueError(f"Name the file of {problem}'s positions, as in {example}.")
        source = positions if ":" in positions else f"{problem.rpartition(':')[0]}:{positions}"
        function = arguments.load_function(source, advice=" Name yours with --positions.")
        _, form = with_positions(require_problem(model), function)
        if unknown := [name for name in held | bounds if name not in form.names]:
            known = ", ".join(form.names)
            raise ValueError(f"There is no position {unknown[0]!r}. Choose from: {known}.")
        # A holding that is not hedged has its own weight for both its bounds.
        ends = [bounds.get(name) or 2 * held.get(name, [1.0]) for name in form.names]
        lower, upper = map(form.tree, np.transpose(ends))
        cost: out.Record = {"seconds": seconds} if budget is None else {"budget": budget}
        start = time.perf_counter()
        found = rmjax.estimate_book(jax.random.key(seed), model, function, level=level, **cost)
        holdings = found.best_weights(lower, upper, capital=True) if bounds else lower
        record = out.risk_record(found.risk(holdings)) | {"positions": found.by_position(holdings)}
    record |= {"problem": problem, "hedged": list(bounds), "evaluations": found.evaluations}
    record |= out.run_record(seed, driver_dtype(model), warnings, start)
    out.report(record, json, _print_book)
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.position_capital(record["positions"], title=problem))


def _entries(texts: list[str] | None, option: str, example: str) -> dict[str, list[float]]:
    """By position, a weight or a pair of bounds, as the example has."""
    found = {}
    for text in _OUTER_COMMA.split(",".join(texts)) if texts else ():
        name, _, numbers = (part.strip() for part in text.rpartition("="))
        try:
            values = [float(x) for x in numbers.split(":")]
        except ValueError:
            values = []
        if not name or len(values) != example.count(":") + 1:
            raise ValueError(f"--{option} takes entries such as {example}; got {text!r}.")
        if name in found:
            raise ValueError(f"--{option} names {name} twice.")
        if not (values[0] <= values[1] if len(values) > 1 else math.isfinite(values[0])):
            raise ValueError(f"--{option} allows no finite weight in {text!r}.")
        found[name] = values
    return found


def _print_book(record: out.Record) -> None:
    whole = record | {"position": "Whole book", "share": record["capital"]}
    holdings: list[out.Record] = [*record["positions"], whole]
    figures = out.figure_labels(record["level"])
    number, rows = out.number_format(x[name] for x in holdings for name in figures), []
    for x in holdings:
        values = *(x[name] for name in figures), x["standard_errors"]["capital"], x["share"]
        weight = "" if x is whole else f"{x['weight']:.4g}"
        rows.append([x["position"], weight, *map(number, values)])
    level = out.percent(record["level"])
    headers = ["Position", "Weight", "Mean", f"VaR {level}", f"ES {level}"]
    print(record["problem"])
    out.print_table([*headers, "Capital", "Standard error", "Share"], rows)
    print(
        "A row has that holding's own figures, and the standard error of its capital. The shares"
        " sum to the whole book's capital."
    )
    if record["hedged"]:
        print(f"Chosen for the least capital: {', '.join(record['hedged'])}")
    print(f"{record['evaluations']:,} evaluations, {out.run_text(record)}")
