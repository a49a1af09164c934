"""The check of a user's JAX function, for mistakes that would give a wrong number in silence."""

import contextlib
import traceback
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from ._checks import is_traced, warn_if
from ._overruns import Use, find_overrun
from ._own_draws import noting_draws
from ._short_slices import short_slices
from ._sources import is_installed, line_of
from ._steps import outermost, without_derivatives
from ._tracing import Traced

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_CHECKS: dict[int, dict[Hashable, "ModelCheck"]] = {}
_CLAMPED = "JAX raises no error for that, so the model is probably not the one that you meant."


class ModelCheck:
    """The doubts about one model. Each is looked for once, and warned of once."""

    def __init__(self) -> None:
        self._doubts: dict[str, bool] = {}  # and whether each has been told
        self._done: set[tuple[str, str]] = set()

    def read(
        self,
        name: str,
        read: Callable[[], Traced],
        read_again: Callable[[Traced | None], Traced],
        drivers: tuple[int, ...] | None,
        lengths: tuple[int, ...] = (),
    ) -> Traced:
        """Trace a function, and note what is wrong with its drivers or its randomness.

        Args:
            read_again: gives a fresh trace, or the one that it gets if that is known to be steady.
            drivers: the shape of the function's last argument, if that is its drivers.
            lengths: of further axes that hold drivers, as a whole path does.
        """
        with failures_explained(name):
            if (name, "read") in self._done:
                return read()
            with short_slices((*(drivers or ()), *lengths)) as short:
                function, draws = noting_draws(read)
            second = read_again(function)
            is_random = _differ(function, second) and _differ(second, read_again(second))
            # A function that seeds the generator leaves it the same at a second reading.
            is_random = is_random or (draws and noting_draws(lambda: read_again(None))[1])
        self._done.add((name, "read"))
        for line, stop, size in short:
            self._note(
                f"`{name}` takes a slice up to {stop} of an axis of size {size}, at {line}, and so"
                f" gets fewer numbers than it asks for. {_CLAMPED} The drivers have the shape"
                f" {drivers}: is that large enough?"
            )
        if is_random:
            self._note(
                f"`{name}` seems to draw random numbers of its own, new ones each time that it is"
                " read. JAX freezes those, and every scenario gets the same ones. Take all"
                " randomness from the drivers, or from the key."
            )
        elif drivers is not None and 0 not in drivers and not _uses_last_argument(function):
            self._note(
                f"`{name}` does not depend on its drivers or its key, so nothing in it is random."
                " Take all randomness from them: JAX freezes any other, such as that of np.random."
                + " If the loss is certain given the state, a problem may have inner_shape=0."
                * (name == "inner")
            )
        return function

    def run(
        self, name: str, function: Traced, use: Use, shapes: Sequence[tuple[int, ...]], dtype: Any
    ) -> None:
        """Try a few scenarios, as `find_overrun` does, and warn of all that has been noted.

        It waits while the parameters have no values. A function that calls back to Python is not
        run, since its calls may be slow or counted.
        """
        if (name, "run") not in self._done:
            with without_derivatives((function, use)) as fixed, jax.core.eval_context():
                if not is_traced(fixed):
                    found = None if _calls_back(fixed) else find_overrun(*fixed, shapes, dtype)
                    self._done.add((name, "run"))
                    if found is not None:
                        line, shape = found
                        self._note(
                            f"`{name}` reads past the end of an array of shape {shape}, at {line}."
                            f" {_CLAMPED} Check the drivers' shape and the index. To take the"
                            ' nearest entry on purpose, write x.at[i].get(mode="clip").'
                        )
        for doubt, is_told in list(self._doubts.items()):
            warn_if(not is_told, doubt)
            # A trace may be a rehearsal, whose warnings nobody sees.
            self._doubts[doubt] = is_told or outermost()

    def _note(self, doubt: str) -> None:
        self._doubts.setdefault(doubt, False)


def check_of(function: Any, *setting: Hashable) -> ModelCheck:
    """The check of a function in some setting, which is remembered while the function lives."""
    if id(function) not in _CHECKS:
        try:
            weakref.finalize(function, _CHECKS.pop, id(function), None)
        except TypeError:  # a callable tuple
            return ModelCheck()
    return _CHECKS.setdefault(id(function), {}).setdefault(setting, ModelCheck())


def on_drivers(function: Traced, z: Any) -> Any:
    """The use of a function that takes the drivers alone."""
    return function(z)


def is_composed(function: Any) -> bool:
    """Whether it is made of functions that were traced, and so checked, already."""
    return bool(_traced_parts(function))


@contextlib.contextmanager
def failures_explained(name: str) -> Iterator[None]:
    """Say in the user's terms why JAX could not trace a function."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if "PRNG key" in str(error):
            raise TypeError(
                f"`{name}` gives jax.random something that is no key. If it is meant to take a key"
                " in place of normal drivers, use Problem.from_keys."
            ) from error
        if not isinstance(error, _NEEDS_A_VALUE) and not (
            isinstance(error, ValueError) and isinstance(error.__cause__, _NEEDS_A_VALUE)
        ):
            raise
        own = [x for x in traceback.extract_tb(error.__traceback__) if not is_installed(x.filename)]
        place = "".join(f" at {line_of(x.filename, x.lineno)}" for x in own[-1:])
        code = "".join(f"\n    {x.line}" for x in own[-1:] if x.line)
        raise TypeError(
            f"JAX cannot trace `{name}`{place}. Its arguments are traced, and have no values yet,"
            " so they cannot index a list, enter NumPy, SciPy or math, or decide an `if`, a `max`"
            " or a `while`. Use jax.numpy, as in jnp.maximum(x, 0), jnp.where(condition, a, b) and"
            " jnp.asarray(values)[i]. For a model that stays in NumPy, use Problem.from_numpy."
            + code
        ) from error


def _differ(first: Traced, second: Traced) -> bool:
    if first is second or is_traced([(x.constants, x.numbers) for x in (first, second)]):
        return False
    return first.values() != second.values()


def _uses_last_argument(function: Traced) -> bool:
    """By the flow of data, which passes through a jump or a hash where a gradient would not."""
    jaxpr = function.program.jaxpr
    reached = {jaxpr.invars[-1]}

    def any_reached(atoms: Sequence[Any]) -> bool:
        return any(not isinstance(v, Literal) and v in reached for v in atoms)

    for eqn in jaxpr.eqns:
        if any_reached(eqn.invars):
            reached.update(eqn.outvars)
    return any_reached(jaxpr.outvars)


def _calls_back(tree: Any) -> bool:
    return any(part.program.calls_back for part in _traced_parts(tree))


def _traced_parts(tree: Any) -> list[Traced]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced))
    return [x for x in leaves if isinstance(x, Traced)]
