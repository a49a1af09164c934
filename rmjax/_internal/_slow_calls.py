"""Calls of a slow NumPy function: in large batches, checked, spread over workers, and kept."""

import contextlib
import dataclasses
import hashlib
import inspect
import io
import os
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ._progress import announce

_BATCHES = 16  # by default a request is cut into this many, so that as many workers can share it
_LEAST_ROWS = 1_000
_MOST_NUMBERS = 2**24
_SPOT_CHECKS = 8


class ModelError(RuntimeError):
    """A NumPy model failed on a batch, or returned something that cannot be used."""


def checked_call(
    function: Callable[..., Any], name: str, place: str, first: int, rows: tuple[Any, ...]
) -> PyTree:
    """`function(*rows)` in float64 and on copies, as finite arrays with one row for each given."""
    count = len(jax.tree.leaves(rows)[0])
    place = f"{place} (rows {first:,} to {first + count - 1:,})"
    rows = jax.tree.map(lambda x: np.array(x, float if x.dtype.kind == "f" else x.dtype), rows)
    try:
        found = function(*rows)
    except Exception as error:
        raise ModelError(f"{name} raised {type(error).__name__} in {place}: {error}") from error
    found = np.asarray(found) if name == "inner" else jax.tree.map(np.asarray, found)
    for leaf in jax.tree.leaves(found) or [np.asarray(None)]:
        wanted = name != "inner" or leaf.size == count
        if leaf.shape[:1] != (count,) or leaf.dtype.kind not in "biuf" or not wanted:
            raise ModelError(
                f"{name} must return {'one loss' if name == 'inner' else 'one state'} for each of"
                f" the {count:,} rows of {place}; got {leaf.dtype} of shape {leaf.shape}."
            )
        bad = first + np.flatnonzero(~np.isfinite(leaf).reshape(count, -1).all(axis=1))
        if bad.size:
            listed = ", ".join(f"{row}" for row in bad[:10]) + ", ..." * (bad.size > 10)
            raise ModelError(
                f"{name} must be finite, but gave NaN or infinity in {bad.size:,} rows of {place}:"
                f" rows {listed}."
            )
    return found.reshape(count).astype(float) if name == "inner" else found


@dataclasses.dataclass(frozen=True)
class Batches:
    """A payoff of many rows. Batches depend on the rows alone, and never on the workers."""

    inner: Callable[..., Any]
    executor: Executor | None
    folder: Path | None
    batch_size: int | None

    def __call__(self, states: PyTree, z: Any) -> np.ndarray:
        rows = jax.tree.map(np.asarray, (states, z))
        count, width = len(z), sum(x[0].size for x in jax.tree.leaves(rows))
        usual = min(max(-(-count // _BATCHES), _LEAST_ROWS), max(_MOST_NUMBERS // max(width, 1), 1))
        parts = np.array_split(np.arange(count), -(-count // (self.batch_size or usual)))
        paths = [self._path(_take(rows, part)) for part in parts]
        losses = np.concatenate([_read(*pair) for pair in zip(paths, parts, strict=True)])
        self._confirm(rows, losses)
        todo = {k: part[np.isnan(losses[part])] for k, part in enumerate(parts)}
        for k, found in self._results(rows, {k: x for k, x in todo.items() if x.size}, len(parts)):
            losses[todo[k]] = found
            _write(paths[k], losses[parts[k]])
            announce("Simulating", int(np.isfinite(losses).sum()), count)
        return losses.astype(z.dtype)

    def _results(self, rows: Any, todo: dict[int, Any], total: int) -> Iterator[tuple[int, Any]]:
        """Each batch's losses as it ends. After a failure, those that are under way are kept."""
        calls = (
            (k, (self.inner, "inner", f"batch {k + 1} of {total}", int(x[0]), _take(rows, x)))
            for k, x in todo.items()
        )
        if self.executor is None:
            yield from ((k, checked_call(*arguments)) for k, arguments in calls)
            return
        futures = {self.executor.submit(checked_call, *arguments): k for k, arguments in calls}
        failures = {}
        try:
            for future in as_completed(futures):
                if not future.cancelled() and future.exception() is None:
                    yield futures[future], future.result()
                elif not future.cancelled():
                    failures[futures[future]] = future.exception()
                    for other in futures:
                        other.cancel()
        finally:
            for future in futures:
                future.cancel()
        if failures:
            k, error = min(failures.items())
            if isinstance(error, ModelError):
                raise error
            raise ModelError(
                f"The executor failed on batch {k + 1} of {total}: {error!r}"
            ) from error

    def _confirm(self, rows: Any, losses: np.ndarray) -> None:
        """Forget the kept losses unless the model still gives them, on a few rows of all sizes.

        The model's text does not show a change in the data or the helpers that it reads.
        """
        kept = np.flatnonzero(np.isfinite(losses))
        if kept.size:
            places = np.linspace(0, kept.size - 1, _SPOT_CHECKS).round().astype(int)
            index = np.unique(kept[np.argsort(losses[kept])[places]])
            again = checked_call(
                self.inner, "inner", "the check of kept batches", 0, _take(rows, index)
            )
            if not np.allclose(again, losses[index], rtol=1e-10, atol=1e-12 * np.abs(again).max()):
                losses[:] = np.nan
                losses[index] = again

    def _path(self, rows: Any) -> Path | None:
        if self.folder is None:
            return None
        function = getattr(self.inner, "func", self.inner)
        digest = hashlib.sha256(getattr(function, "__qualname__", type(function).__name__).encode())
        with contextlib.suppress(OSError, TypeError):
            digest.update(inspect.getsource(function).encode())
        for x in jax.tree.leaves(rows):
            digest.update(f"{x.dtype} {x.shape}".encode() + x.tobytes())
        return self.folder / f"{digest.hexdigest()[:32]}.npz"


def _take(rows: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[index], rows)


def _read(path: Path | None, part: np.ndarray) -> np.ndarray:
    """A batch's kept losses, or NaN. The archive's checksum shows a damaged one."""
    if path is not None:
        damaged = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with contextlib.suppress(*damaged), np.load(io.BytesIO(path.read_bytes())) as kept:
            return kept["losses"].reshape(len(part))
    return np.full(len(part), np.nan)


def _write(path: Path | None, losses: np.ndarray) -> None:
    if path is not None:
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, losses=losses)
        unfinished.replace(path)
