"""The command line on a CSV file of five inputs, a label and five derivatives, and `--help`.

Each call is a new process, so times include starting JAX, and later calls find their compiled code
on disk. The checks give that process's peak memory.
"""

import functools
import os
import resource
import subprocess
import sys
import tempfile

import numpy as np

from ._sides import Records, Work

COMMANDS = {
    "fit": "fit table.csv --target y --output proxy",
    "predict": "predict proxy table.csv --output out.csv",
}


def command(line: str, rows: int, _: Records) -> Work:
    import jax

    import rmjax

    folder, generator = tempfile.TemporaryDirectory(), np.random.default_rng(0)
    if rows:
        x = generator.normal(size=(rows, 5)).round(6)
        total = x.sum(axis=1) + generator.normal(size=rows)
        columns = {f"x{k + 1}": x[:, k] for k in range(5)} | {"y": np.maximum(total, 0).round(6)}
        rmjax.tables.write(
            f"{folder.name}/table.csv",
            columns | {f"d_x{k + 1}": 1.0 * (total > 0) for k in range(5)},
        )
        sample = rmjax.Sample(x[:1_000], columns["y"][:1_000])
        rmjax.save(f"{folder.name}/proxy", rmjax.proxies.polynomial()(jax.random.key(0), sample))
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "XDG_CACHE_HOME": folder.name,
    }

    def run() -> None:
        arguments = [sys.executable, "-m", "rmjax", *line.split()]
        subprocess.run(arguments, cwd=folder.name, env=environment, check=True, capture_output=True)

    def check(_: None) -> dict[str, float]:
        return (
            {"GB": round(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6, 2)}
            if rows
            else {}
        )

    return Work(run, check, repeats=1 if rows else 9)


SIDES = {"--help": functools.partial(command, "--help", 0)} | {
    f"{name}, {rows:,} rows": functools.partial(command, line, rows)
    for name, line in COMMANDS.items()
    for rows in (100_000, 1_000_000)
}
