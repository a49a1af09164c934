"""Repetitions of an experiment, kept on disk so that a killed run resumes."""

import functools
import json
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._internal._checks import require_count
from .._internal._keys import fold_in, standard_key
from ..io._atomic import replacing, require_writable

Row = dict[str, Any]

_REPORT_SECONDS = 10
_MOST_MAPPINGS = 30_000


def repeated_runs(
    key: PRNGKeyArray,
    experiment: Callable[[PRNGKeyArray], Mapping[str, Any]],
    repetitions: int,
    *,
    file: str | os.PathLike[str] | None = None,
    identity: Mapping[str, Any] | None = None,
    label: str | None = None,
) -> dict[str, np.ndarray]:
    """`experiment(key)` on independent keys, with its named results stacked.

    This is the runner under `compare`, for studies of other shapes. Repetition `i` gets
    `jax.random.fold_in(key, i)`, so asking for more keeps the first ones.

    Args:
        experiment: gives finite numbers or arrays by name. They keep ten significant digits.
        file: a JSON file in which each repetition is saved as it ends. Its repetitions are used
            again for as long as the key, the precision, rmjax's version and `identity` are equal.
        identity: whatever else the results depend on, as JSON values by name.
        label: a name under which to show progress on standard error.

    >>> import jax, rmjax
    >>> draw = lambda key: {"z": jax.random.normal(key)}
    >>> rmjax.repeated_runs(jax.random.key(0), draw, 5)["z"].shape
    (5,)
    """
    require_count(repetitions, "repetitions")
    experiments = functools.partial(map, experiment)
    rows = list(each_run(key, experiments, repetitions, file, identity or {}, label))
    return {field: np.array([row[field] for row in rows]) for field in rows[0]}


def each_run(
    key: PRNGKeyArray,
    experiments: Callable[[list[PRNGKeyArray]], Iterable[Mapping[str, Any]]],
    count: int,
    file: str | os.PathLike[str] | None,
    identity: Mapping[str, Any],
    label: str | None,
    agree: Callable[[Row, Row], bool] | None = None,
) -> Iterator[Row]:
    """The rows of `repeated_runs`, one at a time.

    Args:
        experiments: from the keys of some repetitions to their rows.
        agree: for code that may have changed. The first repetition is then run again, and the saved
            ones are kept only if it agrees with the first of them.
    """
    words = np.asarray(jax.random.key_data(standard_key(key))).tolist()
    own = {"dtype": jax.dtypes.canonicalize_dtype(float).name, "rmjax": rmjax.__version__}
    header = json.loads(json.dumps(own | dict(identity)))
    path = None if file is None else Path(file).expanduser()
    rows = [] if path is None else _saved_rows(path, header, words)

    def run(indices: Iterable[int]) -> Iterator[Row]:
        keys = [fold_in(key, index) for index in indices]
        for row in experiments(keys) if keys else ():
            yield {name: _plain(x, name) for name, x in row.items()}

    def keep(row: Row) -> Row:
        rows.append(row)
        if path is not None:
            record = header | {"key": words, "versions": _versions(), "rows": rows}
            with replacing(path) as temporary:
                temporary.write_text(json.dumps(record, separators=(",", ":")) + "\n", "utf-8")
        return row

    if rows and agree is not None and not agree(first := next(run([0])), rows[0]):
        _say(label, "computing again, because its first repetition now gives other figures")
        rows.clear()
        keep(first)
    yield from rows[:count]
    missing = range(len(rows), count)
    start = reported = time.perf_counter()
    for row in run(missing):
        yield keep(row)
        if time.perf_counter() - reported > _REPORT_SECONDS:
            reported = time.perf_counter()
            _say(label, f"{len(rows)} of {count}")
    if missing:
        _say(label, f"{len(missing)} run in {time.perf_counter() - start:.1f} s")
        _release_compiled_code()


def _saved_rows(path: Path, header: Row, words: list[int]) -> list[Row]:
    path.parent.mkdir(parents=True, exist_ok=True)
    require_writable(path)
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        rows = [dict(row) for row in saved["rows"]]
        if saved.get("key", words) == words and all(saved.get(k) == x for k, x in header.items()):
            return rows
        reason = "its settings have changed"
    except FileNotFoundError:
        return []
    except (ValueError, KeyError, TypeError):
        reason = "its file is damaged"
    _say(path.stem, f"computing again, because {reason}")
    return []


def _plain(value: Any, name: str) -> Any:
    if isinstance(value, str):
        return value
    array = np.asarray(value, float)
    if not np.isfinite(array).all():
        raise ValueError(f"The result's {name} is not finite.")
    return np.reshape([float(f"{x:.10g}") for x in array.ravel()], array.shape).tolist()


def _say(label: str | None, text: str) -> None:
    if label is not None:
        print(f"  {label}: {text}", file=sys.stderr, flush=True)


def _versions() -> dict[str, str]:
    return {"rmjax": rmjax.__version__, "JAX": version("jax"), "Python": platform.python_version()}


def _release_compiled_code() -> None:
    """Hundreds of experiments would reach Linux's limit on a process's memory mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
