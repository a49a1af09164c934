"""Ten swaps under Hull-White rates, beside the Open Source Risk Engine, at five times a year.

ORE's standard errors come from eight runs of 1,024 scrambled Sobol paths, and its time is their
sum. Both sides compute exposure, CVA by the period-end rule, and initial margin. The margin is the
mean over the times, and the seconds are the processor's.
"""

import calendar
import datetime
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rmjax

from . import _ore, _swaps

BOOK, RUNS, PATHS = _swaps.trades(10), 8, 1_024
SIZES = {"paths": 2**14, "training": 2**12}
EQUAL_ERROR = SIZES | {"paths": 2**15}  # at which the exposures' errors are about ORE's
# ORE fixes a coupon from the curve of the first time after its reset, so one follows each by a day.
TODAY = datetime.date(_ore.YEAR, 1, 1)
DAYS = [
    datetime.date(_ore.YEAR + year + month // 12, month % 12 + 1, day)
    for year in range(10)
    for month, day in ((0, 2), (3, 1), (6, 1), (9, 1), (12, 1))
]
GRID = ",".join(f"{(day - TODAY).days}D" for day in DAYS)
TIMES = [
    day.year - _ore.YEAR + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))
    for day in DAYS
]
SHOWN = {"Exposure, 1 year": 4, "Exposure, 2.5 years": 12, "Exposure, 8 years": 39}
NAMES = [*SHOWN, "CVA", "Initial margin"]


def engine(seed: int) -> np.ndarray:
    """The expected exposures, the CVA and the mean margin, from one run."""
    import ORE

    with tempfile.TemporaryDirectory() as folder:
        settings = ORE.Parameters()
        settings.fromFile(str(_ore.write_inputs(Path(folder), BOOK, GRID, PATHS, seed)))
        app = ORE.OREApp(settings, False)
        app.run()
        if errors := app.getErrors():
            raise RuntimeError(f"ORE failed: {errors[0]}")

        def column(name: str, header: str) -> np.ndarray:
            report = app.getReport(name)
            headers = [report.header(k) for k in range(report.columns())]
            return np.array(report.dataAsReal(headers.index(header)))

        margin = column("dim_evolution", "AverageDIM")[: len(TIMES) - 1].mean()
        found = [*column("exposure_nettingset_BOOK", "EPE")[1:], column("xva", "CVA")[0], margin]
        app.closeLog()
    return np.array(found)


def ours(seed: int, book: list[rmjax.Contract]) -> tuple[np.ndarray, np.ndarray, float]:
    """The same figures, their standard errors, and the seconds without the margin."""
    key, start = jax.random.key(seed), time.process_time()
    profile = rmjax.exposure(times=TIMES, **EQUAL_ERROR)(key, book)
    cva = np.array(profile.cva(_ore.HAZARD, _ore.RECOVERY, rule="period-end"))
    seconds, terms = time.process_time() - start, {"margin_period": _ore.HORIZON / 365}
    margined = rmjax.exposure(times=TIMES, initial_margin=0.99, **terms, **SIZES)(key, book)
    margin = np.asarray(margined.margin_received)[:-1].mean()
    doubt = np.asarray(margined.standard_errors["margin_received"])[:-1].mean()
    errors = [*profile.standard_errors["expected_positive"], cva[1], doubt]
    return np.array([*profile.expected_positive, cva[0], margin]), np.array(errors), seconds


def run() -> tuple[dict[str, Any], str]:
    try:
        import ORE  # noqa: F401
    except ImportError:
        raise RuntimeError("This case needs `pip install open-source-risk-engine`.") from None
    start = time.process_time()
    runs = np.array([engine(seed) for seed in range(1, RUNS + 1)])
    theirs = runs.mean(axis=0), runs.std(axis=0, ddof=1) / RUNS**0.5, time.process_time() - start
    book = _swaps.contracts(BOOK, dates_a_year=4)
    ours(0, book)
    start = time.process_time()
    values, errors, without = ours(1, book)
    seconds = time.process_time() - start

    rows = [["", "rmjax", "ORE"]]
    for name, k in zip(NAMES, [*SHOWN.values(), -2, -1], strict=True):
        rows.append(
            [name, *(f"{x[k]:,.0f} ± {e[k]:,.0f}" for x, e, *_ in ((values, errors), theirs))]
        )
    rows.append(["Seconds", f"{seconds:.2f}, or {without:.2f} without margin", f"{theirs[2]:.1f}"])
    live = slice(len(TIMES) - 1)
    scores = (values - theirs[0])[live] / np.hypot(errors, theirs[1])[live]
    note = (
        f"Over all {len(scores)} times, the exposures differ by {np.mean(scores**2) ** 0.5:.1f}"
        f" standard errors in root mean square, and by {abs(scores).max():.1f} at most.\n"
    )
    figures = {"ratio": theirs[2] / seconds, "ratio without margin": theirs[2] / without}
    return figures, rmjax.format_table(rows, "markdown") + "\n" + note
