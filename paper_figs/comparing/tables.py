"""Each table is a call of `rmjax.compare`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
from matplotlib.figure import Figure

import rmjax

from .._run import Run
from .._tables import STYLES, Entry, Table, grid
from .._work import gather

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
    methods = run.chosen("rows", methods)

    def column(problem: str) -> list[rmjax.Comparison]:
        quick = [method for method in methods if (problem, method) not in SLOW]
        return [_compare(run, "leaderboard", problem, quick, 10_000, 10)] if quick else []

    return _board(run, problems, column, "expected_shortfall")


def million(run: Run, problems: list[str]) -> dict[str, str]:
    """The default takes half a minute a run here, and so has fewer of them."""
    methods = run.chosen("rows", [*DEFAULT, "nested", *RIVALS])

    def column(problem: str) -> list[rmjax.Comparison]:
        budget = run.size(1_000_000, 10_000)
        parts = {
            3: [x for x in methods if x in DEFAULT],
            10: [x for x in methods if x not in DEFAULT],
        }
        return [_compare(run, "leaderboard", problem, x, budget, n) for n, x in parts.items() if x]

    return _board(run, run.size(problems, problems[:1]), column, "value_at_risk")


def seconds(run: Run) -> dict[str, str]:
    return _board(run, run.size(UNSEEN, UNSEEN[:1]), _timed(run), "expected_shortfall")


def seconds_plot(run: Run) -> Figure:
    column, problems = _timed(run), run.size(UNSEEN, UNSEEN[:1])
    found = gather({(problem,): partial(column, problem) for problem in problems}, jobs=1)
    return _joined(found.values()).plot("expected_shortfall")


def _timed(run: Run) -> Callable[[str], list[rmjax.Comparison]]:
    methods = run.chosen(
        "rows", DEFAULT + run.size(["screened", "sequential", "nested"], ["screened"])
    )
    times = run.size([0.5, 2], [0.1])
    return lambda name: [_compare(run, "leaderboard", name, methods, 10_000, 10, seconds=times)]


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

    def entry(problem: str, method: str, budget: int, count: int, settings: Any) -> Entry:
        measure = "loss_probability" if "threshold" in settings else "value_at_risk"
        result = _compare(run, "published", problem, [method], budget, count, **settings)
        return _percent(result.records(measure)[0])

    entries = {
        (f"{title}, {method}", f"{round(budget, -4):,}"): partial(
            entry, problem, method, budget, count, settings
        )
        for title, problem, methods, counts, settings in studies
        for budget, count in counts.items()
        for method in methods
    }
    return Table("Problem and method", entries, alone=True)


def rates(run: Run) -> Table:
    def entry(method: str, budgets: list[int]) -> Entry:
        result = _compare(run, "rates", "quadratic", [method], budgets, 20, level=0.975)
        if len(budgets) > 1:
            return Entry(*result.slopes("value_at_risk")["quadratic", method])
        return _percent(result.records("value_at_risk")[0])

    budgets = run.size([10**4, 10**5, 10**6, 10**7], [10**3, 10**4])
    columns = {f"{budget:,}": [budget] for budget in budgets} | {"Slope": budgets}
    return Table(
        "Method", grid(("nested", "multilevel"), columns, entry), alone=True, summaries=("Slope",)
    )


def _compare(
    run: Run, name: str, problem: str, methods: list[str], budgets: Any, count: int, **options: Any
) -> rmjax.Comparison:
    key, count = jax.random.key(run.seed), run.count(count)
    with run.cells_of(f"{name}/{problem}") as folder:
        return rmjax.compare(key, problem, methods, budgets, count, folder=folder / name, **options)


def _joined(columns: Iterable[list[rmjax.Comparison]]) -> rmjax.Comparison:
    results = [result for column in columns for result in column]
    truths = {name: truth for result in results for name, truth in result.truths.items()}
    return rmjax.Comparison(tuple(cell for x in results for cell in x.cells), truths)


def _board(
    run: Run, problems: list[str], column: Callable[[str], list[rmjax.Comparison]], measure: str
) -> dict[str, str]:
    """A leaderboard, which fills one problem at a time."""

    def texts(found: dict[tuple[str], list[rmjax.Comparison]]) -> dict[str, str]:
        if not (result := _joined(found[key] for key in tasks if key in found)).cells:
            return dict.fromkeys(STYLES, "")
        written = {suffix: result.leaderboard(measure, style) for suffix, style in STYLES.items()}
        written["md"] += "".join(f"\n{note}\n" for note in _defeats(result.records(measure)))
        return written

    tasks = {(name,): partial(column, name) for name in run.chosen("columns", problems)}
    return texts(gather(tasks, 1, lambda found: run.draft(texts(found))))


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
