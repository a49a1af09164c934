"""Calls of a slow NumPy function: in large batches, checked, spread over workers, and kept."""

import contextlib
import dataclasses
import functools
import operator
import pickle
import queue
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ._checks import warn_if
from ._kept import DISCARDED, KeptBatches
from ._own_draws import noting_draws
from ._progress import announce
from ._resuming import Tally, current_run

_BATCHES = 16  # by default a request is cut into this many, so that as many workers can share it
_LEAST_ROWS = 1_000
_MOST_NUMBERS = 2**24
_SPOT_CHECKS = 8


class ModelError(RuntimeError):
    """A NumPy model failed on a batch, or returned something that cannot be used.

    Attributes:
        arguments: what the model was called with: the rows that gave NaN, or else the whole batch.
            `inner(*error.arguments)` shows the fault again.
    """

    def __init__(self, message: str, arguments: tuple[Any, ...] = ()) -> None:
        super().__init__(message)
        self.arguments = arguments


class Call(NamedTuple):
    """Some `rows` of a request, for the function `name`. `label` names them in messages."""

    name: str
    label: str
    request: tuple[Any, ...]
    rows: Int[np.ndarray, " n"]

    @classmethod
    def whole(cls, name: str, *request: Any) -> "Call":
        request = jax.tree.map(np.asarray, request)
        return cls(name, "a batch", request, np.arange(len(jax.tree.leaves(request)[0])))

    def arguments(self, chosen: Any = slice(None)) -> tuple[Any, ...]:
        """Copies in float64, which the model may change."""
        taken = _take(self.request, self.rows[chosen])
        return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, taken)

    def run(self, function: Callable[..., Any]) -> PyTree:
        found, draws = noting_draws(lambda: self.checked(lambda: function(*self.arguments())))
        warn_if(
            draws,
            f"`{self.name}` seems to draw random numbers of its own. The same key then gives other"
            " answers, and one number that is drawn for a whole batch biases them. Take all"
            " randomness from z.",
        )
        return found

    def checked(self, result: Callable[[], Any]) -> PyTree:
        """`result()` as finite arrays with one row for each given."""
        count, is_state = len(self.rows), self.name == "outer"
        place = f"{self.label} (rows {self.rows[0]:,} to {self.rows[-1]:,})"
        try:
            found = result()
        except (BrokenExecutor, CancelledError, pickle.PicklingError) as error:
            message = f"The executor failed on {place}: {error!r}"
            raise ModelError(message, self.arguments()) from error
        except Exception as error:
            message = f"{self.name} raised {type(error).__name__} in {place}: {error}"
            raise ModelError(message, self.arguments()) from error
        found = jax.tree.map(_array, found, is_leaf=lambda x: not is_state or is_one_array(x))
        for leaf in jax.tree.leaves(found) or [np.asarray(None)]:
            fits = leaf.shape[:1] == (count,) and (is_state or leaf.size == count)
            if not fits or leaf.dtype.kind not in "biuf":
                raise ModelError(
                    f"{self.name} must return one {'state' if is_state else 'loss'} for each of the"
                    f" {count:,} rows of {place}; got {leaf.dtype} of shape {leaf.shape}.",
                    self.arguments(),
                )
            bad = np.flatnonzero(~np.isfinite(leaf).reshape(count, -1).all(axis=1))
            if bad.size:
                listed = ", ".join(map(str, self.rows[bad[:10]])) + ", ..." * (bad.size > 10)
                first = jax.tree.map(_brief, self.arguments(bad[0])[0])
                raise ModelError(
                    f"{self.name} must be finite, but gave NaN or infinity in {bad.size:,} rows of"
                    f" {place}: rows {listed}. The first has the"
                    f" {'drivers' if is_state else 'state'} {first}.".replace("'", ""),
                    self.arguments(bad),
                )
        return found if is_state else found.reshape(count).astype(float)


@dataclasses.dataclass(frozen=True)
class Batches:
    """A payoff of many rows. Batches depend on the rows alone, and never on the workers."""

    inner: Callable[..., Any]
    executor: Executor | None
    kept: KeptBatches | None
    batch_size: int | None

    def __call__(self, states: PyTree, z: Float[Any, " n *inner"]) -> Float[np.ndarray, " n"]:
        rows = jax.tree.map(np.asarray, (states, z))
        count, width = len(z), sum(x[0].size for x in jax.tree.leaves(rows))
        usual = min(max(-(-count // _BATCHES), _LEAST_ROWS), max(_MOST_NUMBERS // max(width, 1), 1))
        parts = np.array_split(np.arange(count), -(-count // (self.batch_size or usual)))
        losses = np.full(count, np.nan) if self.kept is None else self._read(self.kept, rows, parts)
        calls = {
            k: Call("inner", f"batch {k + 1} of {len(parts)}", rows, missing)
            for k, part in enumerate(parts)
            if (missing := part[np.isnan(losses[part])]).size
        }
        for k, found in self._results(calls):
            losses[calls[k].rows] = found
            if self.kept is not None:
                self.kept.write(_inputs(rows, parts[k]), losses[parts[k]])
            announce("Simulating", int(np.isfinite(losses).sum()), count)
        if (largest := np.abs(losses).max()) > np.finfo(z.dtype).max:
            raise ModelError(f"inner gave a loss of {largest:.3g}, which {z.dtype} cannot hold.")
        return losses.astype(z.dtype)

    def _results(self, calls: dict[int, Call]) -> Iterator[tuple[int, np.ndarray]]:
        """Each batch's losses as it ends. After a failure, those that are under way are kept."""
        if self.executor is None:
            yield from ((k, call.run(self.inner)) for k, call in calls.items())
            return
        inner, futures, failures = _Portable(self.inner), {}, dict[int, ModelError]()
        # `as_completed` would wait for ever on a Dask task that is cancelled just as it ends.
        ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            for k, call in calls.items():
                futures[future := self.executor.submit(inner, *call.arguments())] = k
                future.add_done_callback(ended.put)
            for _ in calls:
                if (future := ended.get()).cancelled() and failures:
                    continue
                try:
                    yield futures[future], calls[futures[future]].checked(future.result)
                except ModelError as error:
                    failures[futures[future]] = error
                    for other in futures:
                        other.cancel()
        finally:
            for future in futures:
                future.cancel()
        if failures:
            raise failures[min(failures)]

    def _read(self, kept: KeptBatches, rows: Any, parts: list[np.ndarray]) -> np.ndarray:
        """The kept losses, or NaN, if the model still gives them on a few rows of all sizes."""
        kept.begin()
        batches = [kept.read(_inputs(rows, part)) for part in parts]
        losses = np.concatenate([found for found, _ in batches])
        own = np.flatnonzero(np.isfinite(losses))
        with current_run() as run:
            tally = run.tallies.setdefault(kept, Tally())
            tally.refused += sum(len(found) for found, is_saved in batches if is_saved) - own.size
            if own.size:
                places = np.linspace(0, own.size - 1, _SPOT_CHECKS).round().astype(int)
                index = np.unique(own[np.argsort(losses[own])[places]])
                check = Call("inner", "the check of kept batches", rows, index)
                ((_, again),) = self._results({0: check})
                kept.settle()
                tally.checked += index.size
                if np.allclose(again, losses[index], rtol=1e-10, atol=1e-12 * np.abs(again).max()):
                    kept.reused += own.size
                    tally.reused += own.size
                else:
                    tally.refused += own.size + tally.reused
                    run.is_stale = kept.reused > 0
                    _discard(kept)
                    losses[:] = np.nan
                    losses[index] = again
            tally.paid += int(np.isnan(losses).sum())
        return losses


def _discard(kept: KeptBatches) -> None:
    """Set a model's batches aside. If some were used already, the work on them must not go on."""
    used = kept.reused
    kept.discard()
    warn_if(
        True,
        f"The batches kept in {kept.folder} are run again, since inner no longer gives their"
        " losses. Either it or its data have changed, or it draws random numbers of its own. All"
        f" of this model's batches were moved to the subfolder {DISCARDED}.",
    )
    if used:
        raise ModelError(
            f"{used:,} saved rows were used before a check found this model's batches out of date."
            " They have now been discarded, so run the estimate again."
        )


@dataclasses.dataclass(frozen=True, repr=False)
class _Portable:
    """A function that reaches other processes even if it is a lambda. They need no rmjax."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise answer a repeated call from memory, with an old error too."""
        return uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return self._packed

    @functools.cached_property
    def _packed(self) -> tuple[Any, ...]:
        import cloudpickle

        interactive = not hasattr(sys.modules["__main__"], "__file__")
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            # A worker finds a function by its name, unless that is in a notebook.
            if b"__main__" not in pickle.dumps(self.function) or not interactive:
                return operator.getitem, ((self.function,), 0)
        try:
            return pickle.loads, (cloudpickle.dumps(self.function),)
        except Exception as error:
            raise pickle.PicklingError(
                f"inner cannot be sent to another process ({error}). Define it at the top of a"
                " module, and let it open there what it needs."
            ) from error


def is_one_array(node: Any) -> bool:
    """Nested lists of numbers are one array, and not a PyTree of scalars."""
    return isinstance(node, list | tuple) and all(np.isscalar(x) for x in jax.tree.leaves(node))


def _array(value: Any) -> np.ndarray:
    """Masked entries are NaN, and rows of unequal lengths are objects."""
    if np.ma.is_masked(value):
        return value.astype(float).filled(np.nan)
    try:
        return np.asarray(value)
    except ValueError:
        return np.empty(len(value), object)


def _brief(x: np.ndarray) -> str:
    return " ".join(np.array2string(np.asarray(x), precision=6, threshold=8).split())


def _take(rows: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[index], rows)


def _inputs(rows: Any, index: np.ndarray) -> list[np.ndarray]:
    """A batch's arrays, and last the names and the order of the state's parts."""
    return [*jax.tree.leaves(_take(rows, index)), np.array(str(jax.tree.structure(rows)))]
