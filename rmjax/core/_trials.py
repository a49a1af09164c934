"""Trial scenarios, which show an index past an array's end, or a step that is too long.

JAX answers such an index with the nearest entry, and drops a write there. So the traced program is
run again, and each doubtful operation notes whether it is at fault. Only what those notes depend on
is compiled. A valid model may read `times[i + 1]` at its last step and throw it away. So after a
fault the model is also run with another value in that place, to see whether its result changes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import GatherScatterMode
from jaxtyping import Array, Bool, PyTree

from .._internal._checks import is_traced, require
from .._internal._flow import Flow, Interpreter, Noted, Operation, flow_of
from .._internal._steps import step
from .._internal._tracing import Program, Traced, equations
from ._formulas import TOO_LONG
from ._mistakes import DRAWS, DRIVERS, FIXED_DRAW, FROZEN, NO_ERROR, reaching, shape_of, source_of

Use = Callable[..., PyTree]  # `use(function, *drivers)` runs a function in one scenario
Rows = list[Any]  # of each set of drivers, with a row for each scenario
Doubts = tuple[str, ...]  # what some operations may do wrong, as the errors would say it

_ROWS, _NUMBERS = 128, 2**16  # the most scenarios to try, and the most drivers in all
_SPREAD = 1.5  # of the drivers, so that a payoff far out of the money is paid in some row
_STAND_INS = 0.5, 100  # for parameters without values: like a volatility, and like a strike
_TAKES = "_take", "take_along_axis"  # these are compiled apart, so their call has the user's line
_WRITES = "set", "add", "subtract", "multiply", "divide", "power", "min", "max", "apply"
_READ = "reads", 'To take the nearest entry on purpose, write x.at[i].get(mode="clip").'
_WRITE = "writes", 'To drop the value on purpose, write x.at[i].set(y, mode="drop").'


class Trial(eqx.Module):
    """A function within its model."""

    function: Traced
    use: Use
    drivers: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def require_no_fixed_key(self, name: str) -> None:
        if any(eqn.primitive.name in DRAWS for eqn in equations(self.function.program.jaxpr)):
            require(
                not reaching(self.flow(), [DRIVERS] * len(self.drivers)) & FIXED_DRAW,
                f"`{name}` draws from a fixed key, which none of its drivers reach. {FROZEN}",
            )

    def require_short_steps(self) -> None:
        """Raise the errors of `limit_step` in the central scenario, whose drivers are all 0."""
        if not is_traced(self):
            centre = [np.zeros((1, *z.shape), z.dtype) for z in self.drivers]
            for reason in self._faults(_limits(self.function.program), centre):
                raise ValueError(reason)

    def stays_inside(self, name: str) -> bool:
        """Refuse a read or a write past an array's end that changes the result.

        Traced parameters get stand-ins. What those show is only a suspicion, so the result is then
        False, and the caller's program raises the error as it runs if the true values confirm it.
        """
        doubts = _distinct(_overrun, self.function.program)
        count = _NUMBERS // max(sum(math.prod(z.shape) for z in self.drivers), 1)
        draw, count = np.random.default_rng(0).standard_normal, min(max(count, 4), _ROWS)
        rows = [_SPREAD * draw((count, *z.shape), z.dtype) for z in self.drivers if doubts]

        def refuse(faults: Doubts, results: list[Array]) -> None:
            for fault in _that_matter(faults, results):
                raise ValueError(f"`{name}` {fault}")

        if not is_traced(self):
            if faults := self._faults(doubts, rows):
                refuse(faults, _results(self, faults, rows))
            return True
        # A loop might never end on other parameters than its own.
        for value in _STAND_INS if doubts and not self.function.program.iterates else ():
            trial = jax.tree.map(functools.partial(_stand_in, value), self)
            faults = () if is_traced(trial) else trial._faults(doubts, rows)
            with jax.core.eval_context():
                faults = faults and _that_matter(faults, _results(trial, faults, rows))
            if faults:
                jax.debug.callback(functools.partial(refuse, faults), _results(self, faults, rows))
                return False
        return True

    def flow(self) -> Flow:
        def scenario(*z: Array) -> list[Array]:
            results = jax.tree.leaves(self.use(self.function, *z))
            return [x if _is_number(x) else jax.random.key_data(x) for x in results]

        return flow_of(jax.make_jaxpr(scenario)(*self.drivers))

    def _faults(self, doubts: Doubts, rows: Rows) -> Doubts:
        if not doubts:
            return ()
        with jax.core.eval_context():
            found = np.asarray(_find_faults(self, doubts, rows))
        return tuple(x for i, x in enumerate(doubts) if found[:, i].any())


@functools.partial(step, work="brief")
def _find_faults(trial: Trial, doubts: Doubts, rows: Rows) -> Bool[Array, "rows doubts"]:
    def scenario(z: list[Array]) -> Array:
        _, notes = _run(trial.flow(), doubts, None, z)
        return (
            sum((x.reshape(-1, len(doubts)).sum(axis=0) for x in notes), jnp.zeros(len(doubts))) > 0
        )

    return jax.lax.map(scenario, rows)


@functools.partial(step, work="brief")
def _results(trial: Trial, faults: Doubts, rows: Rows) -> list[Array]:
    """By row: the results as they are, and then with other values at each of the faults in turn."""

    def spoiled(number: Array) -> list[Array]:
        return jax.lax.map(lambda z: _run(trial.flow(), faults, number, z)[0], rows)

    return jax.lax.map(spoiled, jnp.arange(-1, len(faults)))


def _that_matter(faults: Doubts, results: list[Array]) -> Doubts:
    same = np.ones(len(faults), bool)
    for x in (np.asarray(x, float) for x in results):
        rounding = 1e-5 * np.max(abs(x[0]), axis=0, initial=0, where=np.isfinite(x[0]))
        same &= [np.isclose(x[0], y, rtol=0, atol=rounding, equal_nan=True).all() for y in x[1:]]
    return tuple(fault for fault, is_same in zip(faults, same, strict=True) if not is_same)


def _run(flow: Flow, doubts: Doubts, spoiled: Array | None, z: list[Array]) -> Noted:
    """Each note counts a doubt's faults. The one with the number `spoiled` gives other values."""

    def apply(operation: Operation, values: dict[int, Any]) -> Noted:
        outputs = operation(values) if operation.outputs else []  # a trial prints nothing
        if (doubt := _limit(operation) or _overrun(operation)) not in doubts:
            return outputs, []
        faulty = _where_faulty(operation, [values[v] for v in operation.inputs])
        if spoiled is not None:
            chosen = jnp.broadcast_to(faulty & (spoiled == doubts.index(doubt)), outputs[0].shape)
            outputs = [jax.lax.select(chosen, _other(outputs[0]), outputs[0])]
        return outputs, [faulty.any() * np.float32(np.array(doubts) == doubt)]

    return Interpreter(apply)(flow, z)


def _distinct(doubt_of: Callable[[Operation], str | None], program: Program) -> Doubts:
    return tuple(dict.fromkeys(filter(None, map(doubt_of, flow_of(program.jaxpr).walk()))))


@functools.lru_cache(maxsize=16)
def _limits(program: Program) -> Doubts:
    return _distinct(_limit, program)


def _limit(operation: Operation) -> str | None:
    reason: str = operation.eqn.params["name"] if operation.name == "name" else ""
    return reason if reason.startswith(TOO_LONG) else None


def _overrun(operation: Operation) -> str | None:
    """A model's read or write at a computed index, unless it says what to do past the end."""
    eqn, call, writes = operation.eqn, operation.call, operation.name.startswith("scatter")
    if operation.name == "gather":
        mode, fill = eqn.params["mode"], eqn.params["fill_value"]
        # `vmap` turns a plain `x[i]` into a clipped gather too, but one that drops no axis.
        if mode == GatherScatterMode.CLIP and eqn.params["dimension_numbers"].collapsed_slice_dims:
            return None
        if mode == GatherScatterMode.FILL_OR_DROP and fill is not None and fill == fill:
            return None
    elif not (writes or operation.name == "dynamic_slice"):
        return None
    if not (source := source_of(call if call and call.params.get("name") in _TAKES else eqn)):
        return None
    # A write has the same trace with mode="drop", so only the keywords before its call can tell.
    # What is no method of `x.at[i]`, such as `segment_sum` or a gradient, drops entries on purpose.
    if writes and (source.called.co_name not in _WRITES or "mode" in source.keywords()):
        return None
    verb, advice = _WRITE if writes else _READ
    return (
        f"{verb} past the end of an array of shape {shape_of(eqn.invars[0])}, at {source.line}."
        f" {NO_ERROR} Check the shapes and the index. {advice}"
    )


def _where_faulty(operation: Operation, inputs: list[Array]) -> Bool[Array, "*#result"]:
    """Which entries of an operation's result are at fault. A dropped write spoils them all."""
    (array, *indices), settings = inputs, operation.eqn.params
    if operation.name == "name":
        return jnp.asarray(array) > 1
    if operation.name.startswith("scatter"):
        sizes = np.take(array.shape, settings["dimension_numbers"].scatter_dims_to_operand_dims)
        return jnp.any((indices[0] < 0) | (indices[0] >= np.broadcast_to(sizes, indices[0].shape)))
    if operation.name == "dynamic_slice":
        starts, axes, spanned = jnp.stack(indices), list(range(array.ndim)), ()
    else:
        layout = settings["dimension_numbers"]
        starts, axes, spanned = indices[0], list(layout.start_index_map), layout.offset_dims
    last = np.broadcast_to(np.subtract(array.shape, settings["slice_sizes"])[axes], starts.shape)
    return jnp.expand_dims(((starts < 0) | (starts > last)).any(axis=-1), spanned)


def _other(x: Array) -> Array:
    """Any change will do that no round number survives."""
    if not _is_number(x):
        return jax.random.wrap_key_data(~jax.random.key_data(x), impl=jax.random.key_impl(x))
    return 3 * jnp.nan_to_num(x) + 0.37 if eqx.is_inexact_array(x) else x ^ jnp.ones_like(x)


def _stand_in(value: float, x: Any) -> Any:
    return np.full(x.shape, value, x.dtype) if is_traced(x) and _is_number(x) else x


def _is_number(x: Any) -> bool:
    """Whether it is no key."""
    return isinstance(jnp.result_type(x), np.dtype)
