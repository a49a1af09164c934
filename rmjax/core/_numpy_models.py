"""Slow NumPy models: calls in large batches, checked, spread over workers, saved and resumed."""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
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
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._internal._arrays import length, take_rows
from .._internal._checks import is_traced, require_count, require_version, warn_if
from .._internal._keys import noting_draws
from .._internal._progress import announce
from .._internal._tracing import as_pytree
from .._internal._warnings import FitWarning, set_to, warn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Function = Callable[..., PyTree]
Losses = Float[np.ndarray, " n"]

_BATCHES = 16  # by default a request is cut into this many, so that as many workers can share it
_LEAST_ROWS = 1_000  # of a batch, so that the cost of a call is small beside its work
_MOST_NUMBERS = 2**24  # in a batch, which bounds its memory
_SPOT_CHECKS = 8  # saved rows of a request that are run again
_UNVERSIONED = "unversioned"  # the version of the batches that rmjax 0.3 saved without one
_DISCARDED = "discarded"  # the subfolder for batches that are out of date
_LOGGER = logging.getLogger("rmjax.resume")
_TALLIES = contextvars.ContextVar[dict["BatchFolder", "RowCounts"] | None]("tallies", default=None)


class ModelError(RuntimeError):
    """A NumPy model failed on a batch, or returned something that cannot be used.

    Attributes:
        arguments: what the model was called with: the rows that gave NaN, or else the whole batch.
            `inner(*error.arguments)` shows the fault again.
    """

    def __init__(self, message: str, arguments: tuple[PyTree, ...] = ()) -> None:
        super().__init__(message)
        self.arguments = arguments


class StaleBatchesError(ModelError):
    """Saved rows were used before a later check showed that the model has changed."""


@jax.tree_util.register_static
class Batched:
    """A NumPy function of many scenarios, where a problem has a JAX function of one.

    Args:
        on_rows: from arrays with one row per scenario to the same.
        result: the shapes of one scenario's result, if JAX may call it back. It may not call back
            a payoff, since it would add rows to fill its blocks and so overspend.
    """

    def __init__(self, on_rows: Function, result: PyTree = None) -> None:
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


def numpy_states(outer: Function, shape: tuple[int, ...]) -> Batched:
    """A NumPy `outer`, which is called once here to learn the form of a state."""
    on_rows = _checked(outer, "outer")
    examples = np.linspace(-1, 1, 3 * math.prod(shape)).reshape(3, *shape)
    return Batched(on_rows, row_shapes(on_rows(examples)))


def numpy_formula(exact: Function | None) -> Batched | None:
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return None if exact is None else Batched(_checked(exact, "exact"), number)


def numpy_payoff(
    inner: Function,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    version: str | int | None = None,
) -> Batched:
    """A NumPy `inner`. The arguments are those of `Problem.from_numpy`."""
    as_pytree(inner)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. For a"
            " Dask client, give client.get_executor()."
        )
    if batch_size is not None:
        require_count(batch_size, "batch_size")
    name = require_version(version)
    if folder is None:
        return Batched(BatchedPayoff(inner, executor, None, batch_size))
    if name is None:
        raise ValueError(
            'A folder needs a version, such as version="1", since rmjax cannot see every change in'
            " a NumPy model. Give another whenever the model or its data change. To go on with"
            f' batches that rmjax 0.3 saved without one, give version="{_UNVERSIONED}".'
        )
    saved = BatchFolder(Path(folder).expanduser().resolve(), name)
    return Batched(BatchedPayoff(inner, executor, saved, batch_size))


def row_shapes(rows: PyTree) -> PyTree:
    """One row's shapes, in the types that JAX would give it."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)), rows
    )


def is_one_array(node: object) -> bool:
    """Nested lists of numbers are one array, and not a PyTree of scalars."""
    return isinstance(node, list | tuple) and all(np.isscalar(x) for x in jax.tree.leaves(node))


def _checked(function: Function, name: str) -> Function:
    as_pytree(function)

    def on_rows(rows: PyTree) -> PyTree:
        request = (jax.tree.map(np.asarray, rows),)
        return Call(name, "a batch", request, np.arange(length(rows))).run(function)

    return on_rows


class Call(NamedTuple):
    """A call of the user's function `name` on some `rows` of a request's arguments."""

    name: str
    label: str  # names the rows in messages
    request: tuple[PyTree, ...]
    rows: Int[np.ndarray, " n"]

    def arguments(self, chosen: np.ndarray | slice = slice(None)) -> tuple[PyTree, ...]:
        """Copies in float64, which the model may change."""
        rows = take_rows(self.request, self.rows[chosen])
        return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, rows)

    def run(self, function: Function) -> PyTree:
        found, has_drawn = noting_draws(lambda: self.checked(lambda: function(*self.arguments())))
        warn_if(
            has_drawn,
            f"`{self.name}` seems to draw random numbers of its own. The same key then gives other"
            " answers, and one number that is drawn for a whole batch biases them. Take all"
            " randomness from z.",
        )
        return found

    def checked(self, result: Callable[[], PyTree]) -> PyTree:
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
        found = jax.tree.map(_as_array, found, is_leaf=lambda x: not is_state or is_one_array(x))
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
                first = jax.tree.map(_in_brief, self.arguments(bad[0])[0])
                raise ModelError(
                    f"{self.name} must be finite, but gave NaN or infinity in {bad.size:,} rows of"
                    f" {place}: rows {listed}. The first has the"
                    f" {'drivers' if is_state else 'state'} {first}.".replace("'", ""),
                    self.arguments(bad),
                )
        return found if is_state else found.reshape(count).astype(float)


def _as_array(value: Any) -> np.ndarray:
    """Masked entries are NaN, and rows of unequal lengths are objects."""
    if np.ma.is_masked(value):
        return value.astype(float).filled(np.nan)
    try:
        return np.asarray(value)
    except ValueError:
        return np.empty(len(value), object)


def _in_brief(x: np.ndarray) -> str:
    return " ".join(np.array2string(np.asarray(x), precision=6, threshold=8).split())


@dataclasses.dataclass(frozen=True)
class BatchedPayoff:
    """`inner` on any number of rows. Batches depend on the rows alone, and never on the workers."""

    inner: Function
    executor: Executor | None
    folder: "BatchFolder | None"
    batch_size: int | None

    def __call__(self, states: PyTree, z: Float[np.ndarray, " n *inner"]) -> Losses:
        request = jax.tree.map(np.asarray, (states, z))
        count, width = len(z), sum(x[0].size for x in jax.tree.leaves(request))
        usual = min(max(-(-count // _BATCHES), _LEAST_ROWS), max(_MOST_NUMBERS // max(width, 1), 1))
        batches = np.array_split(np.arange(count), -(-count // (self.batch_size or usual)))
        losses = np.full(count, np.nan)
        if self.folder is not None:
            losses = self._saved_losses(self.folder, request, batches)
        calls = {
            number: Call("inner", f"batch {number + 1} of {len(batches)}", request, missing)
            for number, rows in enumerate(batches)
            if (missing := rows[np.isnan(losses[rows])]).size
        }
        for number, found in self._results(calls):
            losses[calls[number].rows] = found
            if self.folder is not None:
                self.folder.write(take_rows(request, batches[number]), losses[batches[number]])
            announce("Simulating", int(np.isfinite(losses).sum()), count)
        if (largest := np.abs(losses).max()) > np.finfo(z.dtype).max:
            raise ModelError(f"inner gave a loss of {largest:.3g}, which {z.dtype} cannot hold.")
        return losses.astype(z.dtype)

    def _results(self, calls: dict[int, Call]) -> Iterator[tuple[int, Losses]]:
        """Each batch's losses as it ends. After a failure, those that are under way are kept."""
        if self.executor is None:
            yield from ((number, call.run(self.inner)) for number, call in calls.items())
            return
        inner, numbers, failures = _Portable(self.inner), {}, dict[int, ModelError]()
        # `as_completed` would wait for ever on a Dask task that is cancelled just as it ends.
        ended = queue.SimpleQueue[Future[Losses]]()
        try:
            for number, call in calls.items():
                numbers[future := self.executor.submit(inner, *call.arguments())] = number
                future.add_done_callback(ended.put)
            for _ in calls:
                if (future := ended.get()).cancelled() and failures:
                    continue
                try:
                    yield numbers[future], calls[numbers[future]].checked(future.result)
                except ModelError as error:
                    failures[numbers[future]] = error
                    for other in numbers:
                        other.cancel()
        finally:
            for future in numbers:
                future.cancel()
        if failures:
            raise failures[min(failures)]

    def _saved_losses(
        self, folder: "BatchFolder", request: PyTree, batches: list[np.ndarray]
    ) -> Losses:
        """The saved losses, or NaN, if the model still gives them on a few rows of all sizes."""
        with _tallying() as tallies:
            tally = tallies.setdefault(folder, RowCounts())
            losses = np.concatenate(
                [folder.read(take_rows(request, rows), tally) for rows in batches]
            )
            if (saved := np.flatnonzero(np.isfinite(losses))).size:
                ranks = np.linspace(0, saved.size - 1, _SPOT_CHECKS).round().astype(int)
                rows = np.unique(saved[np.argsort(losses[saved])[ranks]])
                check = Call("inner", "the check of saved batches", request, rows)
                ((_, again),) = self._results({0: check})
                tally.checked += rows.size
                if np.allclose(again, losses[rows], rtol=1e-10, atol=1e-12 * np.abs(again).max()):
                    folder.reused += saved.size
                    tally.reused += saved.size
                else:
                    tally.refused, tally.reused = tally.refused + tally.reused + saved.size, 0
                    folder.discard()
                    losses[:] = np.nan
                    losses[rows] = again
            tally.paid += int(np.isnan(losses).sum())
        return losses


@dataclasses.dataclass(frozen=True, repr=False)
class _Portable:
    """A function that reaches other processes even if it is a lambda. They need no rmjax."""

    function: Function

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise answer a repeated call from memory, with an old error too."""
        return uuid.uuid4().hex

    def __reduce__(self) -> tuple[Function, tuple[object, ...]]:
        return self._packed

    @functools.cached_property
    def _packed(self) -> tuple[Function, tuple[object, ...]]:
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


@dataclasses.dataclass
class RowCounts:
    """A run's rows: taken from the folder, run again as a check, saved but not usable, and run."""

    reused: int = 0
    checked: int = 0
    refused: int = 0
    paid: int = 0


class BatchFolder:
    """The finished batches of one version of a model, in a folder that others may share.

    A batch is a file `<digest of its inputs>-<digest of its note>.npz`. It holds the `losses`, and
    a `note` in JSON that names the version.
    """

    def __init__(self, path: Path, version: str) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.version = path, version
        self.reused = 0  # rows that were handed out since the last discard
        if version == _UNVERSIONED:
            self._require_one_model()

    def read(self, batch: PyTree, tally: RowCounts) -> Losses:
        """A batch's saved losses, or NaN."""
        files = sorted(self.path.glob(f"{_name_of(batch)}-*.npz"))
        for file in files:
            if (losses := self._own_losses(file)) is not None and len(losses) == length(batch):
                return losses
        tally.refused += length(batch) if files else 0
        return np.full(length(batch), np.nan)

    def write(self, batch: PyTree, losses: Losses) -> None:
        note = json.dumps({"version": [self.version]})
        unfinished = self.path / f".{uuid.uuid4().hex}.npz"
        try:
            np.savez(unfinished, losses=losses, note=np.frombuffer(note.encode(), np.uint8))
            unfinished.replace(self.path / f"{_name_of(batch)}-{_digest(note)[:8]}.npz")
        finally:
            unfinished.unlink(missing_ok=True)

    def discard(self) -> None:
        """Move all of this version's batches aside. If some were used, that work must not go on."""
        (self.path / _DISCARDED).mkdir(exist_ok=True)
        for file in sorted(self.path.glob("*-*.npz")):
            if self._own_losses(file) is not None:
                if (aside := self.path / _DISCARDED / file.name).exists():  # from an earlier edit
                    aside = aside.with_stem(f"{file.stem}-{uuid.uuid4().hex}")
                with contextlib.suppress(FileNotFoundError):  # another process came first
                    file.replace(aside)
        used, self.reused = self.reused, 0
        warn(
            f"The batches kept in {self.path} are run again, since inner no longer gives their"
            " losses. Either it or its data have changed, or it draws random numbers of its own."
            f" All of this model's batches were moved to the subfolder {_DISCARDED}.",
            FitWarning,
        )
        if used:
            raise StaleBatchesError(
                f"{used:,} saved rows were used before a check found this model's batches out of"
                " date. They have now been discarded, so run the estimate again."
            )

    def _own_losses(self, file: Path) -> Losses | None:
        """None for a file that is damaged, or is another version's, or has no note."""
        damaged = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with contextlib.suppress(*damaged), np.load(io.BytesIO(file.read_bytes())) as saved:
            if self.version in json.loads(saved["note"].tobytes()).get("version", [_UNVERSIONED]):
                return saved["losses"].ravel()
        return None

    def _require_one_model(self) -> None:
        """Batches without a version may be those of several models, which must not be mixed."""
        seen: dict[str, tuple[Path, Losses]] = {}
        for file in sorted(self.path.glob("*-*.npz")):
            if (losses := self._own_losses(file)) is not None:
                other, earlier = seen.setdefault(file.stem.split("-")[0], (file, losses))
                if not np.array_equal(losses, earlier):
                    raise ValueError(
                        f"{self.path} holds batches without a version from more than one model:"
                        f" {other.name} and {file.name} have other losses for the same rows. Move"
                        " the older model's files out of it. Their names end alike after the dash."
                    )


def _name_of(batch: PyTree) -> str:
    """The digest of a batch's arrays, and of the names and the order of the state's parts."""
    return _digest(*jax.tree.leaves(batch), np.array(str(jax.tree.structure(batch))))


def _digest(*parts: np.ndarray | str) -> str:
    """This names the files, so it must never change."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype} {part.shape}".encode())
        content = part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode()
        total.update(b"%d " % len(content) + content)
    return total.hexdigest()[:32]


def resumable(estimator: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make all of a function's requests one run, which starts again if it has used stale rows."""

    @functools.wraps(estimator)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        is_outermost = _TALLIES.get() is None
        with _tallying():
            if is_outermost:
                with contextlib.suppress(StaleBatchesError):
                    return estimator(*arguments, **keywords)
            return estimator(*arguments, **keywords)

    return run


@contextlib.contextmanager
def _tallying() -> Iterator[dict[BatchFolder, RowCounts]]:
    """The tallies of the run that is under way, or of a new one, which is reported at its end."""
    if (tallies := _TALLIES.get()) is not None:
        yield tallies
        return
    with set_to(_TALLIES, tallies := {}):
        yield tallies
    for folder, tally in tallies.items():
        text = (
            f"Reused {tally.reused:,} saved rows from {folder.path}, and ran {tally.paid:,} rows."
        )
        if tally.checked:
            text += f" Checked the model's version, {folder.version!r}, and the losses of"
            text += f" {tally.checked:,} saved rows."
        if tally.refused:
            text += f" {tally.refused:,} saved rows could not be shown to be this model's."
        if tally.checked or tally.refused:
            _LOGGER.warning("%s", text)  # Python shows this level without any set-up
