"""What a model costs, counted from its traced program, so that no plan depends on a clock.

The unit is roughly a nanosecond of one core of a recent CPU.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from ..._internal._tracing import Program, Traced, equations
from ...core._problem import Problem, driver_dtype, outer_size
from ...sampling._evaluate import IS_NUMPY

_DRAW = 2.0  # a normal number, drawn and turned
_SUMMING = 0.3  # what is done with a loss
_HOST = 30.0  # a driver that goes through a NumPy `outer`
_ARITHMETIC, _PRODUCT = 0.06, 0.04  # a number of most operations, and a term of a matrix product
_BY_NUMBER = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "convert_element_type"), 0.0),
    **dict.fromkeys(("exp", "sqrt", "rsqrt", "div", "erf", "tanh", "logistic", "gather"), 0.3),
    **dict.fromkeys(
        ("log", "log1p", "expm1", "erfc", "erf_inv", "cumsum", "cummax", "cummin", "cumprod"), 1.2
    ),
    **dict.fromkeys(("pow", "sin", "cos", "lgamma", "cumlogsumexp"), 12.0),
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in", "threefry2x32"), 5.0),
    **dict.fromkeys(("sort", "top_k", "cholesky", "lu", "triangular_solve"), 30.0),
    **dict.fromkeys(("random_gamma", "random_poisson"), 500.0),
}
_WHILE_STEPS = 10  # a guess, since the program does not say
_OUTSIDE = math.inf  # a call that reaches Python
_BRANCHES = {"max", "min", "clamp", "abs", "lt", "le", "gt", "ge", "eq", "ne", "floor", "round"}


class Costs(NamedTuple):
    """The work of a scenario's state, of what depends on a path alone, and of the rest."""

    scenario: float
    path: float
    loss: float

    @property
    def is_counted(self) -> bool:
        """Whether the payoff's program shows its work. One that reaches Python may do anything."""
        return self.loss < _OUTSIDE

    def call(self, group: int) -> float:
        """The work of a call of `inner`, where so many scenarios share each path."""
        return self.loss + self.path / group


def costs_of(problem: Problem) -> Costs:
    """Count the work in a problem's traced functions. A NumPy `outer` is taken to be cheap."""
    outer, inner, drivers = problem.outer, problem.inner, outer_size(problem)
    scenario = _work(outer.program.jaxpr) if isinstance(outer, Traced) else _HOST * drivers
    if isinstance(problem.features, Traced):
        scenario += _work(problem.features.program.jaxpr)
    path, loss = 0.0, _OUTSIDE
    if isinstance(inner, Traced) and not inner.program.calls_back:
        leaves = len(jax.tree.leaves(outer.result))  # type: ignore[attr-defined]
        path, loss = _shared_and_own(inner.program, leaves)
    path += _DRAW * math.prod(problem.inner_shape)
    return Costs(scenario + _DRAW * drivers, path, loss + _SUMMING)


def work_of(function: Callable[[Array], Array], example: Array) -> float:
    return _work(jax.make_jaxpr(lambda x: function(x))(example).jaxpr)


def network_work(inputs: int, width: int, knots: int) -> float:
    """The network's work in one scenario: its units, its matrix product, and its inputs' bends."""
    return 0.7 * (width + knots * inputs) + 0.03 * inputs * width + 2 * inputs


def has_branches(problem: Problem) -> bool:
    """Whether the loss may be constant in one region of the drivers, and not in another."""
    return problem.keyed or any(
        not isinstance(f, Traced)
        or f.program.calls_back
        or any(eqn.primitive.name in _BRANCHES for eqn in equations(f.program.jaxpr))
        for f in (problem.outer, problem.inner)
    )


def objection_to_derivatives(problem: Problem) -> str | None:
    """Why the payoff's derivatives cannot be had, if so."""
    if not isinstance(problem.inner, Traced):
        return IS_NUMPY
    try:
        eqx.filter_eval_shape(
            _gradient, problem, jax.ShapeDtypeStruct((problem.dimension,), driver_dtype(problem))
        )
    except (ValueError, TypeError, NotImplementedError) as error:
        cause = str(error).strip().splitlines()[0].rstrip(".")
        return f"JAX cannot differentiate the payoff ({cause})"
    return None


def _gradient(problem: Problem, x: Array) -> Array:
    return jax.grad(problem.loss)(x)


@functools.lru_cache(maxsize=64)
def _shared_and_own(program: Program, leaves: int) -> tuple[float, float]:
    """Under `vmap` over two states, only the work that depends on the state is done twice."""
    inputs = [v.aval for v in program.jaxpr.invars]
    first = len(inputs) - leaves - 1
    axes = [0 if first <= i < first + leaves else None for i in range(len(inputs))]
    shapes = [
        jax.ShapeDtypeStruct((2,) * (axis == 0) + x.shape, x.dtype, weak_type=x.weak_type)
        for x, axis in zip(inputs, axes, strict=True)
    ]
    function = jax.vmap(jaxpr_as_fun(ClosedJaxpr(program.jaxpr, [])), axes, axis_size=2)
    once, twice = _work(program.jaxpr), _work(jax.make_jaxpr(function)(*shapes).jaxpr)
    return max(2 * once - twice, 0), twice - once


def _work(jaxpr: Jaxpr) -> float:
    return sum(map(_equation_work, jaxpr.eqns))


def _equation_work(eqn: JaxprEqn) -> float:
    name, inside = eqn.primitive.name, list(jaxprs_in_params(eqn.params))
    if inside:
        steps = _WHILE_STEPS if name == "while" else eqn.params.get("length", 1)
        return steps * sum(map(_work, inside))
    sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*eqn.invars, *eqn.outvars)]
    if name == "dot_general":
        shape, summed = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"][0][0]  # type: ignore[attr-defined]
        return _PRODUCT * sizes[-1] * math.prod(shape[axis] for axis in summed)
    if name == "dynamic_update_slice":
        return _ARITHMETIC * sizes[1]
    reads_all = name.startswith(("reduce", "arg"))
    return _BY_NUMBER.get(name, _ARITHMETIC) * (max(sizes) if reads_all else sizes[-1])
