"""NumPy models."""

import contextlib
import contextvars
import dataclasses
import functools
import io
import json
import logging
import math
import operator
import os
import pickle
import queue
import sys
import uuid
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._internal._checks import (
    is_traced,
    require_count,
    require_version,
    warn_if,
)
from .._internal._fingerprint import digest, fingerprint
from .._internal._own_draws import noting_draws
from .._internal._progress import announce
from .._internal._tracing import as_pytree

_DAMAGED = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
_TALLIES = "int", "int64", "float", "float64", "list", "dict", "set", "tuple"
DISCARDED = "discarded"

Note = dict[str, list[str | None]]


class KeptBatches:
    """A batch is found by its inputs, and is this model's if its note fits.

    A note gives the digests that each part of the model may have. A model with a named version has
    that one part. Otherwise the parts are those of its fingerprint. What the model's own calls fill
    in may be as it was before or after, and what they count or list is left out.
    """

    def __init__(self, folder: Path, model: Any, version: str | None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.model, self.version = folder, model, version
        self.reused = 0  # rows that were handed out since the last discard
        self._before: dict[str, str] = {}
        self._unseen: list[str] = []
        self._tallies: set[str] = set()
        self._note: str | None = None

    def begin(self) -> None:
        """Read the model, before it is called on a new request."""
        (self._before, unseen), self._note = self._parts(), None
        warn_if(
            unseen and not self._unseen,
            lambda: (
                f"The batches in {self.folder} cannot be used to resume this model, since rmjax"
                f" cannot see a change in {', nor in '.join(unseen[:3])}. Name the model with"
                ' version="1", and give it another name whenever it or its data change.'
            ),
        )
        self._unseen = unseen

    def read(self, inputs: list[np.ndarray]) -> tuple[Float[np.ndarray, " n"], bool]:
        """A batch's kept losses, or NaN; and whether any model has saved losses for its inputs."""
        paths = sorted(self.folder.glob(f"{digest(*inputs)}-*.npz"))
        for path in paths:
            if (losses := self._own_losses(path)) is not None and len(losses) == len(inputs[0]):
                return losses, True
        return np.full(len(inputs[0]), np.nan), bool(paths)

    def write(self, inputs: list[np.ndarray], losses: Float[np.ndarray, " n"]) -> None:
        note, unfinished = self.settle(), self.folder / f".{uuid.uuid4().hex}.npz"
        try:
            np.savez(unfinished, losses=losses, note=np.frombuffer(note.encode(), np.uint8))
            unfinished.replace(self.folder / f"{digest(*inputs)}-{digest(note)[:8]}.npz")
        finally:
            unfinished.unlink(missing_ok=True)

    def discard(self) -> None:
        """Move all of this model's batches aside, whatever key or step they were made for."""
        (self.folder / DISCARDED).mkdir(exist_ok=True)
        for path in sorted(self.folder.glob("*-*.npz")):
            if self._own_losses(path) is not None:
                with contextlib.suppress(FileNotFoundError):  # another process came first
                    path.replace(self.folder / DISCARDED / path.name)
        self.reused = 0

    def settle(self) -> str:
        """The request's note, from the model as it is before and after its first call."""
        if self._note is None:
            before, after = self._before, self._parts()[0]
            for place in before.keys() & after.keys():
                kinds = {parts[place].split()[0] for parts in (before, after)}
                if before[place] != after[place] and len(kinds) == 1 and kinds < set(_TALLIES):
                    self._tallies.add(place)
            logs = tuple(f"{x}." for x in self._tallies if before.get(x, "").startswith("list "))
            note: Note = {
                place: list(dict.fromkeys([before.get(place), after.get(place)]))
                for place in before | after
                if place not in self._tallies and not place.startswith(logs)
            }
            self._note = json.dumps(note | ({"unseen": []} if self._unseen else {}))
        return self._note

    def _parts(self) -> tuple[dict[str, str], list[str]]:
        return fingerprint(self.model) if self.version is None else ({"version": self.version}, [])

    def _own_losses(self, path: Path) -> Float[np.ndarray, " n"] | None:
        """None for a file that is damaged, or is another model's, or has no note of this form."""
        with contextlib.suppress(*_DAMAGED), np.load(io.BytesIO(path.read_bytes())) as kept:
            note: Note = json.loads(kept["note"].tobytes())
            if not self._unseen and all(self._before.get(x) in note[x] for x in note):
                return kept["losses"].ravel()
        return None


Function = TypeVar("Function", bound=Callable[..., Any])

# At the level of a warning, Python shows a record without any set-up.
LOGGER = logging.getLogger("rmjax.resume")


@dataclasses.dataclass
class Tally:
    """Rows: those taken from the folder, run again as a check, saved but not usable, and run."""

    reused: int = 0
    checked: int = 0
    refused: int = 0
    paid: int = 0


@dataclasses.dataclass
class Run:
    tallies: dict[KeptBatches, Tally] = dataclasses.field(default_factory=dict)
    is_stale: bool = False  # rows that it has already used were then discarded


_RUN: contextvars.ContextVar[Run | None] = contextvars.ContextVar("run", default=None)


@contextlib.contextmanager
def current_run() -> Iterator[Run]:
    """The run that is under way, or else a new one, which is reported when it ends."""
    if (run := _RUN.get()) is not None:
        yield run
        return
    token = _RUN.set(run := Run())
    try:
        yield run
    finally:
        _RUN.reset(token)
    for kept, tally in run.tallies.items():
        if tally.reused or tally.checked or tally.refused:
            LOGGER.warning("%s", _report(kept, tally))


def resumable(estimator: Function) -> Function:
    """Make all of a function's requests one run, which starts again if it has used stale rows."""

    @functools.wraps(estimator)
    def run_until_fresh(*arguments: Any, **keywords: Any) -> Any:
        is_outermost = _RUN.get() is None
        with current_run() as run:
            try:
                return estimator(*arguments, **keywords)
            except RuntimeError:
                if not (is_outermost and run.is_stale):
                    raise
            for tally in run.tallies.values():
                tally.reused = 0
            return estimator(*arguments, **keywords)

    return run_until_fresh  # type: ignore[return-value]


def _report(kept: KeptBatches, tally: Tally) -> str:
    text = f"Reused {tally.reused:,} saved rows from {kept.folder}, and ran {tally.paid:,} rows."
    basis = "code and data" if kept.version is None else f"version, {kept.version!r},"
    if tally.checked:
        text += f" Checked the model's {basis} and the losses of {tally.checked:,} saved rows."
    if tally.refused:
        text += f" {tally.refused:,} saved rows could not be shown to be this model's."
    return text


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


@jax.tree_util.register_static
class Batched:
    """A NumPy function of many scenarios, where a problem has a JAX function of one.

    Args:
        on_rows: from arrays with one row per scenario to the same.
        result: the shapes of one scenario's result, if JAX may call it back. It may not call back
            a payoff, since it would add rows to fill its blocks and so overspend.
    """

    def __init__(self, on_rows: Callable[..., PyTree], result: PyTree = None) -> None:
        self.on_rows, self.result = on_rows, result

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not is_traced(arguments):
            rows = jax.tree.map(lambda x: np.asarray(x)[None], arguments)
            return jax.tree.map(lambda x: x[0], self.on_rows(*rows))
        if self.result is None:
            raise TypeError(
                "This needs a payoff that JAX can trace and differentiate, and this problem's is"
                " a NumPy function. Use rmjax.estimate, or another method that needs only values."
            )
        shapes = [jnp.shape(x) for x in jax.tree.leaves(arguments)]

        def call(*given: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(given)
            batch = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
            pairs = zip(leaves, shapes, strict=True)
            rows = [np.asarray(x).reshape(math.prod(batch), *shape) for x, shape in pairs]
            found = self.on_rows(*jax.tree.unflatten(structure, rows))
            return jax.tree.map(
                lambda x, like: x.astype(like.dtype).reshape(batch + like.shape), found, self.result
            )

        return jax.pure_callback(call, self.result, *arguments, vmap_method="broadcast_all")


def row_shapes(rows: PyTree) -> PyTree:
    """One row's shapes, in the types that JAX would give it."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)), rows
    )


def checked_batches(function: Callable[..., Any], name: str) -> Callable[[PyTree], PyTree]:
    as_pytree(function)
    return lambda rows: Call.whole(name, rows).run(function)


def numpy_formula(exact: Callable[..., Any] | None) -> Batched | None:
    one = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return None if exact is None else Batched(checked_batches(exact, "exact"), one)


def numpy_payoff(
    inner: Callable[..., Any],
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    version: str | int | None = None,
) -> Batched:
    as_pytree(inner)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. For a"
            " Dask client, give client.get_executor()."
        )
    if batch_size is not None:
        require_count(batch_size, "batch_size")
    kept, name = None, require_version(version)
    if folder is not None:
        kept = KeptBatches(Path(folder).expanduser().resolve(), inner, name)
    return Batched(Batches(inner, executor, kept, batch_size))
