"""A product whose holder acts at each date, and a path of it that follows some rule."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._internal._arrays import Record, on_device, on_host, replace
from .._internal._checks import Valid, require
from .._internal._steps import step
from .._internal._tracing import Traced, as_pytree, trace
from ..contracts._contract import checked_times
from ..contracts._traced import Date, OfDrivers, TracedContract, flat_state, read_paths
from ..core._formulas import require_precision
from ..core._problem import checked_shape
from ..core._reading import check_of, trace_model

Held = Float[Array, " held"]
Action = Float[Array, " actions"]
Draws = Float[Array, "n drivers"]
Bounds = Callable[[Date, PyTree, PyTree], tuple[ArrayLike, ArrayLike]]
Step = Callable[[Date, PyTree, PyTree, Array], tuple[PyTree, ArrayLike]]

_ROUNDING = 1e-4  # bounds may cross by this share of their size, or of what is held


class Decisions(Record):
    """A market, and a holder with a state of their own who acts at each of its dates.

    At each date the holder sees the market, and takes an action within the bounds. As in a
    `Contract`, the functions describe one scenario, the date counts from 0 and is traced, and the
    arrays of a callable PyTree are parameters. A policy sees only the date, the market and what is
    held, so these must hold all that bears on the choice.

    Args:
        paths: independent standard normal drivers to the market, an array or a PyTree of arrays
            whose leading axis counts the dates.
        bounds: `(date, market, held)` to the least and the most action, which may be infinite.
            The action is real, and has their shape. For a choice among a few, round it in `step`.
        step: `(date, market, held, action)` to what is held next, and the amount that the holder
            gets, discounted to today.
        start: what is held at first: a number, an array or a PyTree of them.
        shape: of the drivers.
        times: of the dates, in years from today.
        dtype: of the drivers. By default JAX's floating type at the time of use.

    >>> import jax.numpy as jnp, rmjax
    >>> two_calls = rmjax.Decisions(
    ...     paths=lambda z: 100 * jnp.exp(jnp.cumsum(0.1 * z - 0.005)),
    ...     bounds=lambda date, price, left: (0, jnp.minimum(left, 1)),
    ...     step=lambda date, price, left, used: (left - used, used * (price - 100)),
    ...     start=2.0, shape=(4,))
    """

    paths: OfDrivers
    bounds: Bounds
    step: Step
    start: PyTree
    shape: tuple[int, ...] = eqx.field(static=True)
    times: tuple[float, ...] | None = eqx.field(static=True)
    dtype: np.dtype | None = eqx.field(static=True)

    def __init__(
        self,
        paths: OfDrivers,
        bounds: Bounds,
        step: Step,
        start: PyTree,
        shape: tuple[int, ...] | int,
        *,
        times: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.paths, self.bounds, self.step = as_pytree(paths), as_pytree(bounds), as_pytree(step)
        self.start = on_device(start)
        self.shape = checked_shape(shape, "shape", 1)
        self.times = None if times is None else checked_times(times)
        self.dtype = None if dtype is None else require_precision(dtype)


# The action on one path, from the product, the date, the market, what is held and the bounds.
Rule = Callable[["Product", Date, PyTree, Held, "Range"], Action]


class Range(NamedTuple):
    least: Action
    most: Action

    def idle(self) -> Action:
        """The action that is nearest to none."""
        return jnp.clip(0, *self)

    def within(self, reach: ArrayLike) -> "Range":
        """The part that is within `reach` of the idle action."""
        idle = self.idle()
        return Range(jnp.maximum(self.least, idle - reach), jnp.minimum(self.most, idle + reach))


class Course(NamedTuple):
    """One path, by date. `held` is what the holder has before acting, and `after` is the next."""

    held: Float[Array, "dates held"]
    after: Float[Array, "dates held"]
    actions: Float[Array, "dates actions"]
    amounts: Float[Array, " dates"]
    bounds: Range
    crossed: Bool[Array, " dates"]

    def is_unbounded(self) -> Bool[Array, ""]:
        return jnp.isinf(self.bounds.most - self.bounds.least).any()


class Product(eqx.Module):
    """`Decisions`, traced, with what is held and the action as flat vectors.

    Attributes:
        market: a contract that has only paths.
        unflatten: from the flat vectors to what is held and the action, as the user has them.
    """

    market: TracedContract
    bounds: Traced
    step: Traced
    unflatten: Traced
    start: Held

    @property
    def actions(self) -> int:
        return self.bounds.result[0].size

    def range(self, date: Date, market: PyTree, held: Held) -> tuple[Range, Bool[Array, ""]]:
        """The bounds, with the least lowered to the most, and whether they really cross."""
        least, most = self.bounds(date, market, held)
        size = jnp.minimum(abs(least), abs(most)) + jnp.max(abs(held), initial=0)
        crossed = ~(least - most <= _ROUNDING * size)
        return Range(jnp.minimum(least, most), most), crossed.any()

    def follow(self, rule: Rule, markets: PyTree) -> Course:
        """The holder's course along one path of the market."""

        def advance(held: Held, row: tuple[Date, PyTree]) -> tuple[Held, Course]:
            bounds, crossed = self.range(*row, held)
            action = rule(self, *row, held, bounds)
            after, amount = self.step(*row, held, action)
            return after, Course(held, after, action, amount, bounds, crossed)

        return jax.lax.scan(advance, self.start, (jnp.arange(self.market.dates), markets))[1]

    def markets(self, z: Draws) -> PyTree:
        return jax.vmap(self.market.states)(z)

    def flat_markets(self, markets: PyTree) -> Float[Array, "n dates inputs"]:
        return jax.vmap(jax.vmap(self.market.flat))(markets)


markets_of = step(Product.markets)


def count_faults(product: Product, markets: PyTree, courses: Course) -> Int[Array, "dates 4"]:
    """On how many paths each of `_FAULTS` occurs."""
    market, held = (~jnp.isfinite(x).all(2) for x in (product.flat_markets(markets), courses.after))
    return jnp.stack([market, courses.crossed, held, ~jnp.isfinite(courses.amounts)], 2).sum(0)


_DOMAIN = (
    "Look for a root or a logarithm of a negative number, an overflow, or a division by zero. Every"
    " action within the bounds is tried, the bounds themselves too."
)
_FAULTS = (
    ("`paths` gave NaN or infinity", "Look for an overflow, or a formula outside its domain."),
    (
        "The bounds cross, or are NaN,",
        "The least action must not exceed the most, whatever the holder has done before. If a"
        " later duty can become impossible, tighten the earlier bounds, or charge a penalty.",
    ),
    ("`step` gave a next `held` that is not finite", _DOMAIN),
    ("`step` gave an amount that is not finite", _DOMAIN),
)


def require_sound(faults: Int[Array, "dates 4"]) -> Valid:
    """Name the first fault, since it causes the later ones."""

    def message() -> str:
        date, kind = np.argwhere(np.asarray(faults))[0]
        what, advice = _FAULTS[kind]
        return f"{what} at date {date}, on {int(faults[date, kind]):,} paths. {advice}"

    return require(on_host(faults) == 0, message)


def read_product(decisions: Decisions) -> Product:
    """Trace and check the user's functions."""
    if not isinstance(decisions, Decisions):
        given = type(decisions).__name__
        raise TypeError(f"Expected the arguments (key, rmjax.Decisions); got {given}.")
    shape, dtype = decisions.shape, require_precision(decisions.dtype)
    paths = read_paths(decisions.paths, shape, dtype)
    market = TracedContract(paths, None, None, shape, dtype)  # type: ignore[arg-type]
    if decisions.times is not None and len(decisions.times) != market.dates:
        raise ValueError(f"There are {len(decisions.times)} times, but {market.dates} dates.")
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), paths.result)
    date, held = jax.ShapeDtypeStruct((), jnp.result_type(int)), decisions.start
    bounds = Partial(_checked_bounds, decisions.bounds, dtype=dtype)
    step = Partial(_checked_step, decisions.step)
    for _ in range(2):  # a start of 0 stands for 0.0, if the steps make it real
        action = trace_model("bounds", bounds, date, state, held).result[0]
        held = trace_model("step", step, date, state, held, action).result[0]
    flat = [jax.eval_shape(Partial(flat_held, dtype=dtype), x) for x in (held, action)]
    unflatten = trace(lambda *vectors: tuple(map(_shaped_like, (held, action), vectors)), *flat)
    check = check_of(decisions.step, paths.program)
    read = functools.partial(check.read, takes_drivers=False)
    product = Product(
        market,
        read("bounds", Partial(_flat_bounds, bounds, unflatten), date, state, flat[0]),
        read("step", Partial(_flat_step, step, unflatten), date, state, *flat),
        unflatten,
        flat_held(decisions.start, dtype),
    )
    for name in ("bounds", "step"):
        rest = Partial(_some_course, replace(product, **{name: None}), name=name)
        check.run(name, getattr(product, name), rest, [shape], dtype)
    return product


def flat_held(held: PyTree, dtype: np.dtype) -> Held:
    """A holder who has no state gets one constant number, so that no array is empty."""
    return flat_state(jax.tree.leaves(held) or 0, dtype)


def _checked_bounds(bounds: Bounds, *arguments: PyTree, dtype: np.dtype) -> tuple[Array, ...]:
    found = bounds(*arguments)
    ends = [jnp.asarray(x, dtype) for x in found] if isinstance(found, tuple | list) else []
    if len(ends) != 2 or len({x.shape for x in ends} - {()}) > 1 or not all(x.size for x in ends):
        raise ValueError(
            "`bounds` must return a pair (least, most), each a number or an array of the action's"
            f" shape; got {jax.tree.map(jnp.shape, found)} as their shapes."
        )
    return tuple(jnp.broadcast_arrays(*ends))


def _checked_step(step: Step, date: Date, market: PyTree, held: PyTree, action: Array) -> PyTree:
    found = step(date, market, held, action)
    if not isinstance(found, tuple | list) or len(found) != 2:
        raise ValueError("`step` must return a pair: what is held next, and the amount.")
    after, amount = jax.tree.map(jnp.asarray, found[0]), jnp.asarray(found[1])
    if (shapes := jax.tree.map(jnp.shape, after)) != jax.tree.map(jnp.shape, held):
        raise ValueError(
            "`step` must first return what is held next, in the form of `start`. The shapes in"
            f" `start` are {jax.tree.map(jnp.shape, held)}, and it gave {shapes}."
        )
    if amount.size != 1 or jnp.iscomplexobj(amount):
        raise ValueError(
            f"`step` must give one real amount; got {amount.dtype} of shape {amount.shape}. Sum its"
            " parts, and leave batching to rmjax."
        )
    after = jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y)), after, held)
    return after, amount.reshape(()).astype(action.dtype)


def _shaped_like(example: PyTree, flat: Float[Array, " size"]) -> PyTree:
    """Whole numbers and flags are rounded, since the nodes of a grid may lie between them."""
    leaves, structure = jax.tree.flatten(example)
    parts = jnp.split(flat, np.cumsum([x.size for x in leaves], dtype=int))[:-1]

    def restored(x: Array, like: Array) -> Array:
        x = x if jnp.issubdtype(like.dtype, jnp.floating) else jnp.round(x)
        return x.reshape(like.shape).astype(like.dtype)

    return jax.tree.map(restored, jax.tree.unflatten(structure, parts), example)


def _flat_bounds(
    bounds: Bounds, unflatten: Traced, date: Date, market: PyTree, held: Held
) -> PyTree:
    own, _ = unflatten(held, jnp.zeros(unflatten.result[1].size, held.dtype))
    return tuple(map(jnp.ravel, bounds(date, market, own)))


def _flat_step(step: Step, unflatten: Traced, date: Date, market: PyTree, *flat: Array) -> PyTree:
    after, amount = step(date, market, *unflatten(*flat))
    return flat_held(after, flat[0].dtype), amount


def _some_course(product: Product, function: Traced, z: Array, *, name: str) -> PyTree:
    """What a holder meets who acts a little at each date, for the check of the named function."""
    product, markets = replace(product, **{name: function}), product.market.paths(z)
    course = product.follow(lambda *given: given[-1].within(1).most, markets)
    return course.bounds if name == "bounds" else course.amounts
