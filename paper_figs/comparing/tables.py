"""Each table is a call of `rmjax.compare`."""

from typing import Any

import jax
from matplotlib.figure import Figure

import rmjax

from .._run import Run
from .._tables import STYLES, Entry, Table

RIVALS = ["jackknife", "sequential", "multilevel", "screened"]
RIVALS += ["now-kernel", "now-neighbours", "now-adaptive"]
OTHERS = ["two-stage", "now-polynomial", "now-mlp", "now-lstm"]
OTHERS += ["later-polynomial", "later-ldr", "later-relu"]
DEFAULT = ["estimate"]
PUBLISHED = ["long-put", "barrier-puts", "savings-fund", "two-year-straddle", "quadratic"]
PUBLISHED += ["barrier-calls-1", "barrier-calls-10"]
# The rivals' constants were chosen on the published problems, and never on these.
UNSEEN = ["put", "call-5", "gmib", "basket", "option-book"]
# A cubic in all of these problems' drivers has about as many terms as there are rows.
SLOW = {("barrier-calls-10", "later-polynomial"), ("option-book", "later-polynomial")}


def leaderboard(run: Run) -> dict[str, str]:
    problems = run.size(PUBLISHED + UNSEEN, PUBLISHED[:1])
    methods = DEFAULT + run.size(["nested", *RIVALS, *OTHERS], ["nested", "jackknife"])
    results = [
        _compare(run, "leaderboard", p, [m for m in methods if (p, m) not in SLOW], 10_000, 10)
        for p in problems
    ]
    truths = {name: truth for result in results for name, truth in result.truths.items()}
    whole = rmjax.Comparison(sum((result.cells for result in results), ()), truths)
    return _board(whole, "expected_shortfall")


def million(run: Run, problems: list[str]) -> dict[str, str]:
    """The default takes half a minute a run here, and so has fewer of them."""
    problems, budget = run.size(problems, problems[:1]), run.size(1_000_000, 10_000)
    rivals = _compare(run, "leaderboard", problems, ["nested", *RIVALS], budget, 10)
    ours = _compare(run, "leaderboard", problems, DEFAULT, budget, 3)
    return _board(rmjax.Comparison(ours.cells + rivals.cells, ours.truths), "value_at_risk")


def seconds(run: Run) -> dict[str, str]:
    return _board(_timed(run), "expected_shortfall")


def seconds_plot(run: Run) -> Figure:
    return _timed(run).plot("expected_shortfall")


def _timed(run: Run) -> rmjax.Comparison:
    problems, times = run.size(UNSEEN, UNSEEN[:1]), run.size([0.5, 2], [0.1])
    methods = DEFAULT + run.size(["screened", "sequential", "nested"], ["screened"])
    return _compare(run, "leaderboard", problems, methods, 10_000, 10, seconds=times)


def published(run: Run) -> Table:
    sizes = run.size({10_000: 60, 100_000: 40, 1_000_000: 16}, {10_000: 2})
    barriers = ["nested", "sequential", "jackknife", "now-adaptive"]
    studies: list[tuple[str, str, list[str], dict[int, int], dict[str, Any]]] = [
        (
            "Ten barrier stocks",
            "barrier-calls-10",
            barriers,
            sizes,
            {"level": 0.9, "threshold": 26.772},
        ),
        ("Savings fund", "savings-fund", ["now-adaptive", "multilevel"], sizes, {"level": 0.995}),
        ("Savings fund", "savings-fund", DEFAULT, {10_000: 30}, {"level": 0.995}),
        ("Straddle", "two-year-straddle", ["nested", "now-adaptive"], {9_534: 60}, {}),
    ]
    entries = {}
    for title, problem, methods, counts, settings in studies:
        measure = "loss_probability" if "threshold" in settings else "value_at_risk"
        for budget, count in counts.items():
            result = _compare(run, "published", problem, methods, budget, count, **settings)
            for row in result.records(measure):
                entries[f"{title}, {row['estimator']}", f"{round(budget, -4):,}"] = _percent(row)
    return Table("Problem and method", entries)


def rates(run: Run) -> Table:
    budgets = run.size([10**4, 10**5, 10**6, 10**7], [10**3, 10**4])
    result = _compare(run, "rates", "quadratic", ["nested", "multilevel"], budgets, 20, level=0.975)
    rows = result.records("value_at_risk")
    entries = {(row["estimator"], f"{row['budget']:,}"): _percent(row) for row in rows}
    slopes = result.slopes("value_at_risk")
    return Table(
        "Method", entries | {(name, "Slope"): Entry(*x) for (_, name), x in slopes.items()}
    )


def _compare(
    run: Run, name: str, problems: Any, methods: list[str], budgets: Any, count: int, **options: Any
) -> rmjax.Comparison:
    key, count = jax.random.key(run.seed), run.count(count)
    with run.cells_of(name) as folder:
        return rmjax.compare(
            key, problems, methods, budgets, count, folder=folder / name, **options
        )


def _board(result: rmjax.Comparison, measure: str) -> dict[str, str]:
    texts = {suffix: result.leaderboard(measure, style) for suffix, style in STYLES.items()}
    texts["md"] += "".join(f"\n{note}\n" for note in _defeats(result.records(measure)))
    return texts


def _defeats(rows: list[dict[str, Any]]) -> list[str]:
    """Where the default does not have the least error, and by how much."""
    ran, found = [row for row in rows if row["status"] == "ok"], []
    ours = [row for row in ran if row["estimator"] in DEFAULT]
    for own in ours:
        rivals = (r for r in ran if all(r[name] == own[name] for name in ("problem", "seconds")))
        best = min(rivals, key=lambda r: r["rmse"])
        if best is not own:
            factor = own["rmse"] / best["rmse"]
            found.append(f"`{best['estimator']}` on `{own['problem']}` ({factor:.1f})")
    return [f"`estimate` loses, by the factor in brackets, to {'; '.join(found)}."] * bool(found)


def _percent(row: dict[str, Any]) -> Entry:
    if row["status"] != "ok":
        raise RuntimeError(f"{row['estimator']} on {row['problem']} {row['status']}")
    unit = abs(row["truth"]) / 100
    error = row["rmse_error"] and row["rmse_error"] / unit
    return Entry(row["rmse"] / unit, error, row["repetitions"])
