"""Running cells, and keeping them on disk."""

import dataclasses
import hashlib
import io
import json
import os
import platform
import sys
import time
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import rmjax

from ._tables import Table, render


class Item(NamedTuple):
    """A table or figure. `make` may return None, having said why it cannot run."""

    title: str
    make: Callable[["Run"], Table | Figure | None]


@dataclasses.dataclass(frozen=True)
class Run:
    paper: str
    folder: Path
    seed: int = 0
    quick: bool = False
    repetitions: int | None = None
    data: Path | None = None
    command: str = ""

    def size(self, full: Any, toy: Any) -> Any:
        return toy if self.quick else full

    def count(self, full: int) -> int:
        """The repetitions of a cell whose own number is `full`."""
        return self.repetitions or self.size(full, min(full, 2))

    def key(self, name: str) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.seed), zlib.crc32(name.encode()))

    def array(self, name: str, make: Callable[[jax.Array], Any], **settings: Any) -> np.ndarray:
        """`make(key)`: an intermediate result that cells share, kept on disk but not committed."""
        dtype = jax.numpy.zeros(()).dtype.name
        identity = json.dumps([settings, self.seed, dtype, rmjax.__version__]).encode()
        path = self.folder / "arrays" / f"{name}-{hashlib.sha256(identity).hexdigest()[:8]}.npy"
        if not path.exists():
            start, content = time.perf_counter(), io.BytesIO()
            np.save(content, np.asarray(make(self.key(name))))
            _write(path, content.getvalue())
            print(f"  {name}: made in {time.perf_counter() - start:.1f} s", file=sys.stderr)
        return np.load(path).astype(float)

    def cell(
        self, name: str, experiment: Callable[..., dict[str, Any]], count: int, **settings: Any
    ) -> dict[str, np.ndarray]:
        """`experiment(key, **settings)`, `count` times, stacked by field.

        A repetition's key depends on the seed, the name and its number alone. Each is saved as it
        ends, and is used again for as long as the settings, seed and rmjax version are the same.
        """
        path = self.folder / "cells" / f"{name}.json"
        identity = {
            "experiment": experiment.__name__,
            "settings": {key: _fingerprint(value) for key, value in settings.items()},
            "seed": self.seed,
            "dtype": jax.numpy.zeros(()).dtype.name,
            "rmjax": rmjax.__version__,
        }
        rows = _saved_rows(path, identity)
        key = self.key(name)
        start, missing = time.perf_counter(), range(len(rows), count)
        for index in missing:
            if sys.stderr.isatty():
                print(f"\r  {name}: {index + 1} of {count}\x1b[K", end="", file=sys.stderr)
            result = experiment(jax.random.fold_in(key, index), **settings)
            rows.append({field: _plain(value) for field, value in result.items()})
            record = identity | {"command": self.command, "versions": _versions(), "rows": rows}
            _write(path, json.dumps(record, allow_nan=False, separators=(",", ":")) + "\n")
        if missing:
            done = f"  {name}: {len(missing)} run in {time.perf_counter() - start:.1f} s"
            print("\r" * sys.stderr.isatty() + done, file=sys.stderr, flush=True)
            _release_compiled_code()
        return {field: np.array([row[field] for row in rows[:count]]) for field in rows[0]}

    def produce(self, name: str, item: Item) -> None:
        print(f"{name}: {item.title}", file=sys.stderr, flush=True)
        with rmjax.plots.style():
            result = item.make(self)
        self.folder.mkdir(parents=True, exist_ok=True)
        if isinstance(result, Table):
            made_by = f"`{self.command} {name}`; " + ", ".join(map(" ".join, _versions().items()))
            files = render(result, self.paper, name, item.title, made_by)
            for suffix, text in files.items():
                _write(self.folder / f"{name}.{suffix}", text)
            _refresh_page(self.folder.parent.parent / f"{self.paper}.md", name, files["md"])
            print(files["md"], flush=True)
        elif result is not None:
            for suffix in ("png", "pdf"):
                rmjax.plots.save(self.folder / f"{name}.{suffix}", result)
            print(f"Wrote {self.folder / name}.png and .pdf\n", flush=True)


def _refresh_page(page: Path, name: str, table: str) -> None:
    """With `--output docs/results`, put a table between its markers in the paper's page."""
    text = page.read_text(encoding="utf-8") if page.is_file() else ""
    before, start, rest = text.partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition("<!-- end -->")
    if start and end:
        _write(page, before + start + table + end + after)


def _saved_rows(path: Path, identity: dict[str, Any]) -> list[dict[str, Any]]:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        if all(saved[field] == value for field, value in identity.items()):
            return list(saved["rows"])
        reason = "its settings have changed"
    except FileNotFoundError:
        return []
    except (ValueError, KeyError, TypeError):
        reason = "its file is damaged"
    print(f"  {path.stem}: computing again, because {reason}", file=sys.stderr)
    return []


def _fingerprint(value: Any) -> Any:
    """A setting as JSON; an array as its digest."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value, float).tobytes()).hexdigest()[:16]
    return json.loads(json.dumps(value))


def _plain(value: Any) -> Any:
    array = np.asarray(value, float)
    return np.reshape([float(f"{x:.8g}") for x in array.ravel()], array.shape).tolist()


def _versions() -> dict[str, str]:
    return {"rmjax": rmjax.__version__, "JAX": version("jax"), "Python": platform.python_version()}


def _release_compiled_code() -> None:
    """Hundreds of cells would reach Linux's limit on a process's memory mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


def _write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    temporary.write_bytes(content.encode() if isinstance(content, str) else content)
    temporary.replace(path)
