"""`rmjax risk` beside a pandas script, on a CSV file of a million rows and eleven columns.

Each call is a new process, so both sides' times include their start-up.
"""

import functools
import json
import subprocess
import sys
import tempfile

import numpy as np

from ._sides import Records, Work

ROWS = 1_000_000
SCRIPT = """
import json, pandas
losses = pandas.read_csv("table.csv")["loss"]
var = losses.quantile(0.99, interpolation="lower")
print(json.dumps({"value_at_risk": var, "expected_shortfall": losses[losses > var].mean()}))
"""


def process(arguments: list[str], _: Records) -> Work:
    folder = tempfile.TemporaryDirectory()
    values = np.random.default_rng(0).normal(size=(ROWS, 11))
    header = ",".join([*(f"x{k + 1}" for k in range(10)), "loss"])
    np.savetxt(f"{folder.name}/table.csv", values, "%.6f", ",", header=header, comments="")

    def run() -> bytes:
        return subprocess.check_output([sys.executable, *arguments], cwd=folder.name)

    def check(output: bytes) -> dict[str, float]:
        record = json.loads(output)
        return {"VaR": record["value_at_risk"], "ES": record["expected_shortfall"]}

    return Work(run, check, repeats=5)


BASELINE = "pandas"
SIDES = {
    "rmjax": functools.partial(
        process, ["-m", "rmjax", "risk", "table.csv", "--column", "loss", "--json"]
    ),
    "pandas": functools.partial(process, ["-c", SCRIPT]),
}
PEERS = {"rmjax": ("pandas",)}
