"""The one shape of problem: drivers to a state, and a state and more drivers to a loss."""

import contextlib
import math
import os
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._internal._arrays import Record, cast, on_device, replace
from .._internal._checks import is_traced, require_count
from .._internal._steps import step
from .._internal._tracing import Traced, as_pytree, product_precision, trace
from ._formulas import require_precision
from ._laws import KEY_DRIVERS, Design, GivenStates, Tilt, taking_drivers
from ._numpy_models import Batched, numpy_formula, numpy_payoff, numpy_states
from ._reading import Reading, after_outer, is_composed, on_drivers

Stage = Literal["train", "measure", "plain"]
Sizes = tuple[int, ...] | int


class Problem(Record):
    """A model, written as two functions of one scenario's standard normal drivers.

    `state = outer(z_outer)` is the state at the horizon, and `inner(state, z_inner)` is one loss.
    Estimators measure the distribution of `L = E[loss | state]`.

    The functions describe one scenario, and have no batch axis. All drivers are independent
    standard normals; `from_keys` takes functions that draw for themselves. A function may be a
    callable PyTree, such as a `jax.tree_util.Partial` or an Equinox module. Its arrays are then the
    problem's parameters: new values do not recompile, and `jax.grad` reaches them.

    Whatever else the functions read, such as a global curve, is read anew for each estimate.

    Args:
        outer: a function from the outer drivers to the state at the horizon, which is an array or a
            PyTree of them. It carries the real-world measure.
        inner: a function from the state and the inner drivers to one discounted loss, a scalar that
            is larger when things are worse. It carries the pricing measure.
        outer_shape: the shape of `z_outer`.
        inner_shape: the shape of `z_inner`.
        exact: a function from the state to `L` itself, where a formula exists. Only references use
            it.
        dtype: the precision of the drivers. By default it is JAX's floating type at the time of
            use.
        cost: how many evaluations one call of `inner` counts as.
        features: a function from the state to the inputs of a proxy, which by default are the whole
            state. A matrix is taken as a path, dates by factors.
        shared: in nested simulation, up to this many consecutive scenarios reuse one set of inner
            draws. Each scenario's mean stays unbiased, but the noise within a group is correlated.
            It pays where drawing costs more than the payoff.

    Attributes:
        tilts: by stage, `"train"` or `"measure"`, the law that `rmjax.tilt` gave the outer drivers.
        design: on the way through a sampler, the `Design` of the rows that are asked for.
        keyed: whether it came from `from_keys`, so that its drivers only stand for keys.

    >>> import jax.numpy as jnp, rmjax
    >>> put = rmjax.Problem(
    ...     outer=lambda z: 100 * jnp.exp(0.2 * z[0] - 0.02),
    ...     inner=lambda s, z: jnp.maximum(100 - s * jnp.exp(0.2 * z[0] - 0.02), 0),
    ...     outer_shape=(1,), inner_shape=(1,))
    >>> put.dimension
    2
    """

    outer: Callable[[Float[Array, "*outer"]], PyTree]
    inner: Callable[[PyTree, Float[Array, "*inner"]], Float[Array, ""]]
    outer_shape: tuple[int, ...] = eqx.field(static=True)
    inner_shape: tuple[int, ...] = eqx.field(static=True)
    exact: Callable[[PyTree], Float[Array, ""]] | None
    dtype: np.dtype | None = eqx.field(static=True)
    cost: int = eqx.field(static=True)
    features: Callable[[PyTree], PyTree] | None
    shared: int = eqx.field(static=True)
    keyed: bool = eqx.field(static=True)
    tilts: dict[str, Tilt]
    design: Design | None = eqx.field(repr=False)
    _given: tuple[Array, Array] | None = eqx.field(repr=False)  # scenarios' drivers, probabilities
    _reading: Reading | None = eqx.field(static=True, repr=False)  # None once it is traced

    def __init__(
        self,
        outer: Callable[..., PyTree],
        inner: Callable[..., PyTree],
        outer_shape: Sizes,
        inner_shape: Sizes,
        *,
        exact: Callable[..., PyTree] | None = None,
        dtype: DTypeLike | None = None,
        cost: int = 1,
        features: Callable[..., PyTree] | None = None,
        shared: int = 1,
    ) -> None:
        self.outer, self.inner = as_pytree(outer), as_pytree(inner)
        self.outer_shape = checked_shape(outer_shape, "outer_shape", minimum=1)
        self.inner_shape = checked_shape(inner_shape, "inner_shape", minimum=0)
        self.exact = None if exact is None else as_pytree(exact)
        self.dtype = None if dtype is None else require_precision(dtype)
        self.cost = require_count(cost, "cost")
        self.features = None if features is None else as_pytree(features)
        self.shared, self.keyed = require_count(shared, "shared"), False
        self.tilts, self.design, self._given, self._reading = {}, None, None, Reading()
        with contextlib.suppress(Exception):  # a faulty function is reported when it is first used
            self._reading.stamp = _stamp_of(self)

    @classmethod
    def from_path(
        cls,
        payoff: Callable[[Float[Array, "steps factors"]], ArrayLike],
        *,
        steps: int,
        factors: int,
        horizon: int = 1,
        exact: Callable[[Float[Array, "horizon factors"]], ArrayLike] | None = None,
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """A problem whose state is the first `horizon` rows of the drivers `x[steps, factors]`.

        Args:
            payoff: a function from the drivers of a whole path to one discounted loss.
            steps, factors: the number of dates, and of drivers at each.
            horizon: the number of dates up to the horizon.

        >>> import rmjax
        >>> rmjax.Problem.from_path(lambda x: x.sum(), steps=40, factors=3).inner_shape
        (39, 3)
        """
        require_count(factors, "factors")
        if require_count(horizon, "horizon") > require_count(steps, "steps"):
            raise ValueError(f"horizon ({horizon}) must not exceed steps ({steps}).")
        inner = Partial(_continue_path, as_pytree(payoff))
        shapes = (horizon, factors), (steps - horizon, factors)
        return cls(_identity, inner, *shapes, exact=exact, dtype=dtype)

    @classmethod
    def from_keys(
        cls,
        outer: Callable[[PRNGKeyArray], PyTree],
        inner: Callable[[PyTree, PRNGKeyArray], ArrayLike],
        **options: Any,
    ) -> "Problem":
        """A problem from simulators that take a key, and draw from any law with it.

        They may use rejection, counts, or a solver with adaptive steps. Methods that read the state
        serve such a problem: `rmjax.estimate`, the nested ones and regress-now. Those that need
        normal drivers refuse it. Each function gets four drivers, which only stand for its key.

        Args:
            outer: a function from a key to the state at the horizon.
            inner: a function from the state and another key to one discounted loss.
            options: `exact`, `dtype`, `cost`, `features` and `shared`, as in `Problem`.

        >>> import jax, rmjax
        >>> claims = rmjax.Problem.from_keys(
        ...     outer=lambda key: jax.random.gamma(key, 4.0),
        ...     inner=lambda rate, key: jax.random.poisson(key, rate))
        >>> claims.keyed
        True
        """
        functions = taking_drivers(outer), taking_drivers(inner)
        return replace(cls(*functions, KEY_DRIVERS, KEY_DRIVERS, **options), keyed=True)

    @classmethod
    def from_numpy(
        cls,
        outer: Callable[[Float[np.ndarray, " n *outer"]], PyTree],
        inner: Callable[[PyTree, Float[np.ndarray, " n *inner"]], Float[ArrayLike, " n"]],
        outer_shape: Sizes,
        inner_shape: Sizes,
        *,
        executor: Executor | None = None,
        folder: str | os.PathLike[str] | None = None,
        version: str | int | None = None,
        batch_size: int | None = None,
        exact: Callable[[PyTree], Float[ArrayLike, " n"]] | None = None,
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """A problem from functions of many scenarios at once, which JAX need not be able to trace.

        They get float64 NumPy arrays with one row per scenario. `inner` is called in a few large
        batches, and never on more rows than the budget. `outer` is taken to be cheap: it runs in
        this process, on up to millions of rows. Neither may draw random numbers of its own.

        Args:
            outer: `z[n, *outer_shape]` to `states[n, ...]`, an array or a dictionary of them.
            inner: those states and `z[n, *inner_shape]` to `losses[n]`.
            executor: any `concurrent.futures.Executor`, to run the batches of `inner` on. The
                answer does not depend on it.
            folder: where finished batches are kept, so that a killed run resumes. It needs a
                `version`. A batch is used again only for the same inputs and version, and if eight
                of its step's rows still give the same losses.
            version: your name for the model as it now is, which you change with the model or its
                data. `"unversioned"` also takes the batches that rmjax 0.3 saved without one.
            batch_size: the most rows in a call of `inner`. By default a request is cut into at most
                16 batches, which are not made smaller than 500 rows.
            exact: `states[n, ...]` to `L[n]`, where a formula exists. Only references use it.

        >>> import numpy as np, rmjax
        >>> put = rmjax.Problem.from_numpy(
        ...     outer=lambda z: 100 * np.exp(0.2 * z[:, 0] - 0.02),
        ...     inner=lambda s, z: np.maximum(100 - s * np.exp(0.2 * z[:, 0] - 0.02), 0),
        ...     outer_shape=(1,), inner_shape=(1,))
        >>> round(float(put.loss(np.zeros(2))), 2)
        3.92
        """
        shape = checked_shape(outer_shape, "outer_shape", minimum=1)
        payoff = numpy_payoff(inner, executor, folder, batch_size, version)
        states, formula = numpy_states(outer, shape), numpy_formula(exact)
        return cls(states, payoff, shape, inner_shape, exact=formula, dtype=dtype)

    @classmethod
    def from_scenarios(
        cls,
        states: PyTree,
        inner: Callable[..., PyTree],
        inner_shape: Sizes,
        *,
        weights: Float[ArrayLike, " n"] | None = None,
        batched: bool = False,
        exact: Callable[..., PyTree] | None = None,
        dtype: DTypeLike | None = None,
        **batches: Any,
    ) -> "Problem":
        """A problem whose distribution at the horizon is the given states.

        `rmjax.estimate` and the regressions measure the risk on exactly these scenarios, and
        `risk.losses` holds their values in their order. So do estimators that take a number of
        `outer` scenarios, if it is the number given; for another number they draw from them, and
        warn. The problem has one outer driver, which only picks a scenario, so `regress_later`
        refuses it.

        Args:
            states: `[n, ...]`, an array or a PyTree of them.
            inner: a JAX function of one scenario, as in `Problem`.
            weights: the scenarios' relative probabilities; equal by default.
            batched: `inner` is a NumPy function of many scenarios, as in `from_numpy`, whose
                `executor`, `folder`, `version` and `batch_size` may then be given too. So is any
                `exact`.

        >>> import jax, numpy as np, rmjax
        >>> problem = rmjax.Problem.from_scenarios(np.arange(100.0), lambda s, z: s + 0 * z[0], 1)
        >>> nested = rmjax.nested(outer=100, inner=1, level=0.9)
        >>> round(float(nested(jax.random.key(0), problem).expected_shortfall), 2)
        94.5
        """
        if batches and not batched:
            raise TypeError(f"{', '.join(batches)}: these go with a NumPy inner and batched=True.")
        given = GivenStates.of(states, weights)
        if batched:
            inner, exact = numpy_payoff(inner, **batches), numpy_formula(exact)
        kind = jnp.result_type(float if dtype is None else dtype)
        outer = given.for_numpy() if isinstance(inner, Batched) else given.for_jax(kind)
        problem = cls(outer, inner, (1,), inner_shape, exact=exact, dtype=dtype)
        return replace(problem, _given=on_device((given.starts, given.probabilities), kind))

    @property
    def dimension(self) -> int:
        """The number of drivers, outer and inner."""
        return math.prod(self.outer_shape) + math.prod(self.inner_shape)

    def loss(self, x: Float[Array, " dimension"]) -> Float[Array, ""]:
        """One loss as a function of all the drivers, flattened, the outer ones first."""
        if jnp.size(x) != self.dimension:
            raise ValueError(f"This problem has {self.dimension} drivers; got {jnp.size(x)}.")
        z_outer, z_inner = jnp.split(jnp.ravel(x), [outer_size(self)])
        with jax.default_matmul_precision(product_precision()):
            return inner_loss(self, outer_state(self, z_outer), z_inner)


def driver_dtype(problem: Problem) -> np.dtype:
    return require_precision(problem.dtype)


def given_count(problem: Problem) -> int | None:
    """How many scenarios the problem was given, if it came from `Problem.from_scenarios`."""
    return None if problem._given is None else len(problem._given[0])


def outer_size(problem: Problem) -> int:
    return math.prod(problem.outer_shape)


def normal_count(problem: Problem, stage: Stage) -> int:
    """How many normals make one scenario's outer drivers. A tilt takes one to pick a component."""
    return outer_size(problem) + (stage in problem.tilts)


def outer_drivers(
    problem: Problem, stage: Stage, normals: Float[Array, "*n count"]
) -> tuple[Float[Array, "*n outer"], Float[Array, "*n"] | None]:
    """The outer drivers that `normal_count` normals give, and their likelihood ratio if tilted."""
    return _tilted(problem.tilts[stage], normals) if stage in problem.tilts else (normals, None)


@step
def _tilted(law: Tilt, normals: Float[Array, "*n count"]) -> tuple[Array, Array]:
    return law(normals[..., 0], normals[..., 1:])


def path_factors(problem: Problem) -> int | None:
    """Drivers per date, if both sets of drivers are laid out as dates by factors."""
    outer, inner = problem.outer_shape, problem.inner_shape
    return outer[1] if len(outer) == len(inner) == 2 and outer[1] == inner[1] else None


def outer_state(problem: Problem, z: Float[Array, " outer"]) -> PyTree:
    return problem.outer(z.reshape(problem.outer_shape))


def inner_loss(problem: Problem, state: PyTree, z: Float[Array, " inner"]) -> Float[Array, ""]:
    return _loss_of(problem.inner, state, z.reshape(problem.inner_shape))


def require_problem(problem: object) -> Problem:
    """The problem with its functions traced, and without `exact`: the form that is compiled.

    Compiled code is found again by what such a problem computes. Its own functions must not reach
    `jit`, which would find it by their names and miss a change in what they read.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected the arguments (key, rmjax.Problem); the second is {type(problem).__name__}."
        )
    if problem._reading is None:
        return problem if problem.design is None else replace(problem, design=None)
    functions = _checked_functions(problem, problem._reading)
    return replace(problem, exact=None, design=None, _reading=None, **functions)


def require_normal_drivers(problem: Problem, name: str) -> None:
    if getattr(problem, "keyed", False):
        raise TypeError(
            f"{name} needs normal drivers, and a problem from keys has none. Use rmjax.estimate, a"
            ' nested method or regress_now, or a sampler with inputs="state".'
        )


def like_inner(problem: Problem, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function with the arguments of the user's `inner`, as one of the state and the drivers."""
    return taking_drivers(function) if problem.keyed else as_pytree(function)


def with_design(problem: Problem, **wishes: Any) -> Problem:
    return replace(problem, design=(problem.design or Design())._replace(**wishes))


def traced_formula(problem: Problem) -> Callable[..., PyTree] | None:
    """The problem's `exact`, read by the same rule as its other functions."""
    if problem.exact is None or problem._reading is None:
        return problem.exact
    outer: Any = require_problem(problem).outer
    return problem._reading.current("exact", problem.exact, outer.result, check=False)


def _checked_functions(problem: Problem, reading: Reading) -> dict[str, Traced]:
    """The functions as they now are, once they have passed the check for mistakes."""

    def read(name: str, function: Callable[..., PyTree], *examples: PyTree) -> Traced:
        needs_check = name != "features" and not is_composed(function)
        return reading.current(name, function, *examples, check=needs_check)

    found = _traced_functions(problem, read)
    shapes, dtype = [problem.outer_shape, problem.inner_shape], driver_dtype(problem)
    if "outer" in found and not is_composed((problem.outer, problem.inner)):
        reading.run("outer", found["outer"], Partial(on_drivers), shapes[:1], dtype)
        if "inner" in found:
            use = Partial(after_outer, found["outer"])
            reading.run("inner", found["inner"], use, shapes, dtype)
    return found


def _stamp_of(problem: Problem) -> tuple[tuple[Hashable, Hashable], ...] | None:
    """What the problem computes from any values of its leaves, as `jax.jit` would see them."""
    if is_traced(problem):
        return None
    number = jax.ShapeDtypeStruct((), jnp.result_type(float), weak_type=True)
    general = jax.tree.map(lambda x: number if isinstance(x, float) else x, problem)
    functions = _traced_functions(general, lambda _, *arguments: trace(*arguments))
    return tuple(function.digest() for function in functions.values())


def _traced_functions(problem: Problem, read: Callable[..., Traced]) -> dict[str, Traced]:
    """The problem's JAX functions by name, each from `read(name, function, *examples)`."""
    shapes = problem.outer_shape, problem.inner_shape
    z_outer, z_inner = (jax.ShapeDtypeStruct(shape, driver_dtype(problem)) for shape in shapes)
    found = {}
    if isinstance(problem.outer, Batched):
        state = problem.outer.result
    else:
        found["outer"] = read("outer", Partial(_state_of, problem.outer), z_outer)
        state = found["outer"].result
    if not isinstance(problem.inner, Batched):
        found["inner"] = read("inner", Partial(_loss_of, problem.inner), state, z_inner)
    if problem.features is not None:
        found["features"] = read("features", problem.features, state)
    return found


def _state_of(outer: Callable[..., PyTree], z: Float[Array, "*outer"]) -> PyTree:
    state = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, outer(z))
    return cast(state, z.dtype)


def _loss_of(inner: Callable[..., PyTree], state: PyTree, z: Float[Array, "*inner"]) -> Array:
    y = jnp.asarray(inner(state, z))
    if y.size != 1 or jnp.iscomplexobj(y):
        raise ValueError(
            f"The payoff must return one real loss for one scenario; got {y.dtype} of shape"
            f" {y.shape}. Sum its cash flows, and leave batching to rmjax."
        )
    return y.reshape(()).astype(z.dtype)


def checked_shape(shape: Sizes, name: str, minimum: int) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(require_count(size, f"Each size in {name}", minimum) for size in sizes)


def _identity(z: Array) -> Array:
    return z


def _continue_path(
    payoff: Callable[[Array], ArrayLike],
    past: Float[Array, "horizon factors"],
    future: Float[Array, "rest factors"],
) -> ArrayLike:
    return payoff(jnp.concatenate([past, future]))
