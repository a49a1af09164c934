"""Repetitions of an experiment, kept on disk so that a killed run resumes."""

import functools
import hashlib
import itertools
import json
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._internal._checks import require_count
from .._internal._keys import fold_in, standard_key
from ..core._risk import FIGURES
from ..io._atomic import replacing, require_writable

Row = dict[str, Any]  # a repetition's results by name, as JSON holds them
Experiments = Callable[[list[PRNGKeyArray]], Iterable[Mapping[str, object]]]  # a row for each key

_REPORT_SECONDS = 10  # between two lines of progress
_MOST_MAPPINGS = 30_000  # Linux allows a process 65,530


def repeated_runs(
    key: PRNGKeyArray,
    experiment: Callable[[PRNGKeyArray], Mapping[str, object]],
    repetitions: int,
    *,
    file: str | os.PathLike[str] | None = None,
    identity: Mapping[str, object] | None = None,
    label: str | None = None,
) -> dict[str, np.ndarray]:
    """`experiment(key)` on independent keys, with its named results stacked.

    This is the runner under `compare`, for studies of other shapes. Repetition `i` gets
    `jax.random.fold_in(key, i)`, so asking for more keeps the first ones.

    Args:
        experiment: gives finite numbers or arrays by name. They keep ten significant digits.
        file: a JSON file in which each repetition is saved as it ends. Its repetitions are used
            again for as long as the key, the precision and `identity` are equal. After any change
            to rmjax, the first is run again and must give the same results. Otherwise the file is
            renamed, as in `runs.earlier-1.json`, and begun anew.
        identity: whatever else the results depend on, as JSON values by name.
        label: a name under which to show progress on standard error.

    >>> import jax, rmjax
    >>> draw = lambda key: {"z": jax.random.normal(key)}
    >>> rmjax.repeated_runs(jax.random.key(0), draw, 5)["z"].shape
    (5,)
    """
    count = require_count(repetitions, "repetitions")
    study = Study(key, None if file is None else Path(file), identity or {}, label)
    rows = list(study.rows(functools.partial(map, experiment), count))
    return {field: np.array([row[field] for row in rows]) for field in rows[0]}


class Study(NamedTuple):
    """The arguments of `repeated_runs` that say where its rows are saved, and when they are kept.

    `agree` is for code that may have changed. The first repetition is then run again, and the saved
    ones are kept only if the new row agrees with the old. A file's `"code"` is a digest of the
    rmjax that made it, or `"any"` for published runs, which are taken unchecked unless extended.
    """

    key: PRNGKeyArray
    file: Path | None
    identity: Mapping[str, object]
    label: str | None
    agree: Callable[[Row, Row], bool] | None = None

    def rows(self, experiments: Experiments, count: int) -> Iterator[Row]:
        """The saved rows, and then the missing ones as they end."""
        file = None if self.file is None else self.file.expanduser()
        words = np.asarray(jax.random.key_data(standard_key(self.key))).tolist()
        own = {"dtype": jax.dtypes.canonicalize_dtype(float).name, "code": _digest_of_rmjax()}
        header = json.loads(json.dumps({**own, **self.identity, "key": words}))
        rows, code = ([], None) if file is None else _read(file, header)

        def run(indices: range) -> Iterator[Row]:
            for row in experiments([fold_in(self.key, index) for index in indices]):
                yield {name: _as_json(value, name) for name, value in row.items()}

        is_old, agree = code != header["code"], self.agree
        if code == "any" and len(rows) >= count:
            _say(self.label, "taking its published runs, which other code of rmjax may have made")
        elif is_old:
            agree = same_figures
        if file and rows and agree:
            if not agree(first := next(run(range(1))), rows[0]):
                rows = [first]
                _set_aside(file, "its first repetition has changed")
            elif is_old:
                _say(str(file), "keeping the runs and times of another rmjax, as the first repeats")
            _write(file, header, rows)
        yield from rows[:count]
        if not (missing := range(len(rows), count)):
            return
        start = reported = time.perf_counter()
        for row in run(missing):
            rows.append(row)
            _write(file, header, rows)
            yield row
            if (now := time.perf_counter()) - reported > _REPORT_SECONDS:
                reported, left = now, (now - start) * (count - len(rows)) / (len(rows) - missing[0])
                _say(self.label, f"{len(rows)} of {count}, about {left:,.0f} s left")
        _say(self.label, f"{len(missing)} run in {time.perf_counter() - start:.1f} s")
        _release_compiled_code()


def same_figures(new: Row, old: Row) -> bool:
    """Whether two runs agree, up to the rounding that another number of threads may bring."""
    names, old_names = (row.keys() - {"seconds", "warning", "verdicts"} for row in (new, old))
    rounding = dict.fromkeys(FIGURES, 1e-5 * np.max(np.abs(old.get("capital", 0))))
    return names == old_names and all(
        np.allclose(new[name], old[name], rtol=1e-6, atol=rounding.get(name, 0))
        if np.shape(new[name]) == np.shape(old[name]) and not isinstance(old[name], str)
        else new[name] == old[name]
        for name in names
    )


@functools.cache
def _digest_of_rmjax() -> str:
    """Its version would not do, since a clone's methods change between releases."""
    sources = (path.read_bytes() for path in sorted(Path(rmjax.__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join([rmjax.__version__.encode(), *sources])).hexdigest()[:12]


def _read(file: Path, header: Row) -> tuple[list[Row], str | None]:
    """The saved rows if they were made with the same settings, and the code that made them."""
    file.parent.mkdir(parents=True, exist_ok=True)
    if not require_writable(file).exists():
        return [], None
    try:
        # A file that names no key is taken to have ours.
        saved = {"key": header["key"]} | json.loads(file.read_text(encoding="utf-8"))
        if all(saved.get(name) == header[name] for name in header.keys() - {"code"}):
            return [dict(row) for row in saved["rows"]], saved.get("code")
        _set_aside(file, "its settings have changed")
    except (ValueError, KeyError, TypeError):
        _set_aside(file, "it is damaged")
    return [], None


def _set_aside(file: Path, reason: str) -> None:
    names = (file.with_stem(f"{file.stem}.earlier-{number}") for number in itertools.count(1))
    kept = file.rename(next(name for name in names if not name.exists()))
    _say(str(file), f"computing again, because {reason}. The old file is now {kept.name}.")


def _write(file: Path | None, header: Row, rows: list[Row]) -> None:
    if file is not None:
        python = platform.python_version()
        versions = {"rmjax": rmjax.__version__, "JAX": jax.__version__, "Python": python}
        record = header | {"versions": versions, "rows": rows}
        with replacing(file) as temporary:
            temporary.write_text(json.dumps(record, separators=(",", ":")) + "\n", "utf-8")


def _as_json(value: object, name: str) -> object:
    if isinstance(value, str):
        return value
    array = np.asarray(value, float)
    if not np.isfinite(array).all():
        raise ValueError(f"The result's {name} is not finite.")
    return np.reshape([float(f"{x:.10g}") for x in array.ravel()], array.shape).tolist()


def _say(label: str | None, text: str) -> None:
    if label is not None:
        print(f"  {label}: {text}", file=sys.stderr, flush=True)


def _release_compiled_code() -> None:
    """Hundreds of experiments would reach Linux's limit on a process's memory mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
