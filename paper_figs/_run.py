"""Running cells, and keeping them on disk."""

import contextlib
import dataclasses
import functools
import hashlib
import io
import json
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import rmjax

from ._cells import checked_out
from ._pages import refresh, write
from ._tables import Table, render

# The release since which the papers' methods have given the same figures for the same key, up to
# rounding. Raise it when one of them changes, and every saved cell is computed again.
_UNCHANGED_SINCE = "0.1.0"


class Item(NamedTuple):
    """A table, its texts by suffix, or a figure. `make` may return None, having said why."""

    title: str
    make: Callable[["Run"], Table | dict[str, str] | Figure | None]


@dataclasses.dataclass(frozen=True)
class Run:
    paper: str
    folder: Path
    seed: int = 0
    quick: bool = False
    repetitions: int | None = None
    data: Path | None = None
    command: str = ""
    item: str = "other"  # the table or figure in whose file new cells are kept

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
        identity = json.dumps([settings, self.seed, dtype, _UNCHANGED_SINCE]).encode()
        path = self.folder / "arrays" / f"{name}-{hashlib.sha256(identity).hexdigest()[:8]}.npy"
        if not path.exists():
            start, content = time.perf_counter(), io.BytesIO()
            np.save(content, np.asarray(make(self.key(name))))
            write(path, content.getvalue())
            print(f"  {name}: made in {time.perf_counter() - start:.1f} s", file=sys.stderr)
        return np.load(path).astype(float)

    def cell(
        self,
        name: str,
        experiment: Callable[..., dict[str, Any]],
        count: int,
        *,
        current: bool = False,
        **settings: Any,
    ) -> dict[str, np.ndarray]:
        """`experiment(key, **settings)`, `count` times, stacked by field.

        A repetition's key depends on the seed, the name and its number alone. Each is saved as it
        ends, and is used again for as long as the settings and the seed are the same.

        Args:
            current: keep it only for this version of rmjax, because its method is still changing.
        """
        identity = {
            "experiment": experiment.__name__,
            "settings": {key: _fingerprint(value) for key, value in settings.items()},
            "seed": self.seed,
            "rmjax": rmjax.__version__ if current else _UNCHANGED_SINCE,
        }
        with self.cells_of(name) as folder:
            return rmjax.repeated_runs(
                self.key(name),
                functools.partial(experiment, **settings),
                count,
                file=folder / f"{name}.json",
                identity=identity,
                label=name,
            )

    def cells_of(self, name: str) -> contextlib.AbstractContextManager[Path]:
        """A folder in which to keep a cell of this name, or a subfolder of cells."""
        return checked_out(self.folder, self.item, name)

    def produce(self, name: str, item: Item) -> None:
        print(f"{name}: {item.title}", file=sys.stderr, flush=True)
        with rmjax.plots.style():
            result = item.make(dataclasses.replace(self, item=name))
        self.folder.mkdir(parents=True, exist_ok=True)
        made_by = f"`{self.command} {name}`"
        if isinstance(result, Table):
            result = render(result, self.paper, name, item.title, made_by)
        elif isinstance(result, dict):
            result["md"] += f"\nMade by {made_by}.\n"
        if isinstance(result, dict):
            for suffix, text in result.items():
                write(self.folder / f"{name}.{suffix}", text)
            # With `--output docs/results`, one of these folders has the set's page in the manual.
            for pages in (self.folder.parent, self.folder.parent.parent / "papers"):
                refresh(pages / f"{self.paper}.md", name, result["md"])
            print(result["md"], flush=True)
        elif result is not None:
            for suffix in ("png", "pdf"):
                rmjax.plots.save(self.folder / f"{name}.{suffix}", result)
            print(f"Wrote {self.folder / name}.png and .pdf\n", flush=True)


def _fingerprint(value: Any) -> Any:
    """A setting as JSON; an array as its digest."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value, float).tobytes()).hexdigest()[:16]
    return json.loads(json.dumps(value))
