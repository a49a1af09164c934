"""Slow NumPy models: calls in large batches, checked, spread over workers, and resumed."""

import contextlib
import dataclasses
import functools
import math
import os
import pickle
import queue
import re
from collections.abc import Callable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._internal._arrays import length, take_rows
from .._internal._checks import is_traced, require, require_count, require_version, warn_if
from .._internal._keys import noting_draws
from .._internal._progress import announce
from .._internal._tracing import as_pytree
from ._mistakes import FROZEN, require_no_seed
from ._saved_batches import UNVERSIONED, BatchFolder, Losses, RowCounts, is_tallying, tallying
from ._workers import Function, Portable, globals_read

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_BATCHES = 16  # by default a request is cut into this many, so that as many workers can share it
_LEAST_ROWS = 1_000  # of a batch, so that the cost of a call is small beside its work
_MOST_NUMBERS = 2**24  # in a batch, which bounds its memory
_SPOT_CHECKS = 8  # rows of a request that are run again, if they were saved or ran on workers
_ROUNDING, _OF_RANGE = 1e-6, 1e-4  # two machines may differ by these shares of a loss and the range
_SHARED_SOLVER = 3e-3  # of the range: rows may differ so much if a solver stops for a whole batch
_DRAWING = re.compile("random|rng|rvs|seed|(normal|uniform|poisson|choice|sample)'", re.IGNORECASE)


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
    may_draw = _may_draw(inner, "inner")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. For a"
            " Dask client, give client.get_executor()."
        )
    if batch_size is not None:
        require_count(batch_size, "batch_size")
    name = require_version(version)
    if folder is not None and name is None:
        raise ValueError(
            'A folder needs a version, such as version="1", since rmjax cannot see every change in'
            " a NumPy model. Give another whenever the model or its data change. To go on with"
            f' batches that rmjax 0.3 saved without one, give version="{UNVERSIONED}".'
        )
    saved = None if folder is None else BatchFolder(Path(folder).expanduser().resolve(), str(name))
    return Batched(BatchedPayoff(inner, executor, saved, batch_size, may_draw))


def row_shapes(rows: PyTree) -> PyTree:
    """One row's shapes, in the types that JAX would give it."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)), rows
    )


def is_one_array(node: object) -> bool:
    """Nested lists of numbers are one array, and not a PyTree of scalars."""
    return isinstance(node, list | tuple) and all(np.isscalar(x) for x in jax.tree.leaves(node))


def _may_draw(function: Function, name: str) -> bool:
    """Refuse a function that seeds a whole batch, and say whether it speaks of random numbers."""
    if code := getattr(getattr(as_pytree(function), "func", function), "__code__", None):
        require_no_seed(name, None, code)
    return any(map(_DRAWING.search, globals_read(function, None, deep=False).values()))


def _checked(function: Function, name: str) -> Function:
    _may_draw(function, name)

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
        call = functools.partial(self.checked, lambda: function(*self.arguments()))
        found, has_drawn = noting_draws(call)
        if has_drawn:  # or another thread has, so only a second result can prove it
            message = f"`{self.name}` seems to draw random numbers of its own. {FROZEN}"
            require(jax.tree.all(jax.tree.map(np.array_equal, found, call())), message)
            warn_if(True, message)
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
    folder: BatchFolder | None
    batch_size: int | None
    may_draw: bool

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
        if self.executor is not None and not isinstance(self.executor, ThreadPoolExecutor):
            self._require_local_losses(self.executor, request, losses, batches)
        elif self.may_draw:  # in another place, a row gets other draws
            check = Call("inner", "a check", request, _spread_rows(losses)[::-1][: self.batch_size])
            self._compare(check, check.run(self.inner), losses, None)
        if (largest := np.abs(losses).max()) > np.finfo(z.dtype).max:
            raise ModelError(f"inner gave a loss of {largest:.3g}, which {z.dtype} cannot hold.")
        return losses.astype(z.dtype)

    def _results(self, calls: dict[int, Call]) -> Iterator[tuple[int, Losses]]:
        """Each batch's losses as it ends. After a failure, those that are under way are kept."""
        if self.executor is None:
            yield from ((number, call.run(self.inner)) for number, call in calls.items())
            return
        inner, numbers, failures = Portable(self.inner), {}, dict[int, ModelError]()
        # Dask cancels a batch that is under way too, so there all run on if they can be saved.
        spares_running = isinstance(self.executor, ThreadPoolExecutor | ProcessPoolExecutor)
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
                    for other in numbers if spares_running or self.folder is None else ():
                        other.cancel()
        finally:
            for future in numbers:
                future.cancel()
        if failures:
            raise failures[min(failures)]

    def _require_local_losses(
        self, executor: Executor, request: PyTree, losses: Losses, batches: list[np.ndarray]
    ) -> None:
        """Workers import the model anew, and so miss whatever this process has changed in it.

        A global that differs there may matter in a single row, so then all are run here too. One
        that a call changes is a counter or a cache.
        """
        theirs, before = globals_read(self.inner, executor), globals_read(self.inner, None)
        check = Call("inner", "the check of the workers", request, _spread_rows(losses))
        try:
            own = check.run(self.inner)
        except ModelError:  # the model needs something that only the workers have
            return
        steady = before.items() & globals_read(self.inner, None).items()
        changed = ", ".join(sorted(name for name, x in steady if theirs.get(name, x) != x))
        self._compare(check, own, losses, changed)
        for rows in batches if changed else ():
            check = check._replace(rows=rows)
            self._compare(check, check.run(self.inner), losses, changed)
        warn_if(
            bool(changed),
            f"The workers have another {changed}, so every row was also run in this process to"
            " compare them. To save that time, give it one value, or make it inside inner.",
        )

    def _compare(self, check: Call, own: Losses, losses: Losses, changed: str | None) -> None:
        """`changed` is None if there are no other processes."""
        slack = np.ptp(losses) * (_SHARED_SOLVER if changed is None else _OF_RANGE)
        if not np.allclose(own, losses[rows := check.rows], _ROUNDING, slack):
            if self.folder is not None:
                self.folder.discard()
            require(changed is not None, f"`inner` draws random numbers, or mixes rows. {FROZEN}")
            worst = np.abs(own - losses[rows]).argmax()
            cause = f" They have another {changed}." if changed else ""
            raise ModelError(
                f"The workers disagree with a local call: in row {rows[worst]:,}, inner gives"
                f" {losses[rows[worst]]:.6g} there and {own[worst]:.6g} here.{cause} A worker does"
                ' not see what is set under `if __name__ == "__main__"` or after its start. Pass'
                " such values with functools.partial(inner, ...), or leave out executor=. Run a"
                " pool's initializer in this process too, and take all randomness from z.",
                check.arguments(),
            )

    def _saved_losses(
        self, folder: BatchFolder, request: PyTree, batches: list[np.ndarray]
    ) -> Losses:
        """The saved losses, or NaN, if the model still gives them on a few rows of all sizes."""
        with tallying() as tallies:
            tally = tallies.setdefault(folder, RowCounts())
            losses = np.concatenate(
                [folder.read(take_rows(request, rows), tally) for rows in batches]
            )
            if (saved := np.flatnonzero(np.isfinite(losses))).size:
                rows = saved[_spread_rows(losses[saved])]
                check = Call("inner", "the check of saved batches", request, rows)
                ((_, again),) = self._results({0: check})
                tally.checked += rows.size
                if np.allclose(again, losses[rows], rtol=1e-10, atol=1e-12 * np.abs(again).max()):
                    folder.reused += saved.size
                    tally.reused += saved.size
                else:
                    tally.refused, tally.reused = tally.refused + tally.reused + saved.size, 0
                    if used := folder.discard():
                        raise StaleBatchesError(
                            f"{used:,} saved rows were used before a check found this model's"
                            " batches out of date. They have now been discarded, so run the"
                            " estimate again."
                        )
                    losses[:] = np.nan
                    losses[rows] = again
            tally.paid += int(np.isnan(losses).sum())
        return losses


def _spread_rows(losses: Losses) -> Int[np.ndarray, " chosen"]:
    """A few rows, evenly spaced in rank from the least loss to the largest."""
    ranks = np.linspace(0, len(losses) - 1, _SPOT_CHECKS).round().astype(int)
    return np.unique(np.argsort(losses)[ranks])


def resumable(estimator: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make all of a function's requests one run, which starts again if it has used stale rows."""

    @functools.wraps(estimator)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        is_outermost = not is_tallying()
        with tallying():
            if is_outermost:
                with contextlib.suppress(StaleBatchesError):
                    return estimator(*arguments, **keywords)
            return estimator(*arguments, **keywords)

    return run
