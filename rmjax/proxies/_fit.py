"""How a fit is made, run and applied to many rows.

A new fit has three parts. `additive`, in `closed_form/_polynomial.py`, is a short example.

1. A subclass of `Proxy` holds what was learned. It implements `inputs` and `evaluate`, and also
   `expect` if its mean under normal inputs has a closed form. `saved_as` lets users save it.
2. A function `run(key, sample)` returns that proxy, with a `FitReport`. It usually begins with
   `standardise`, from `_standard.py`, and ends with `make_report`.
3. A factory checks the user's options, and returns `make_fit(run, Abilities(name, ...))`. Say
   `closed_form=True` if the proxy has `expect`, and `derivatives="when asked"` if `run` fits any
   `rows.dydx` that `standardise` gives it.

A line in `__init__.pyi` makes the factory public, which is also how `rmjax.load` finds the proxy's
class. A line in `tests/estimators/test_pairs.py` tries the fit with every estimator.

A transformation of fits changes the sample, calls `fitted`, and is returned through `wrap`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import cast, length, replace, resized
from .._internal._batching import localised, map_padded
from .._internal._blocks import may_use_threads
from .._internal._checks import is_traced, require_finite, warn_if
from .._internal._steps import for_device, outermost
from ..core._proxy import (
    Abilities,
    DescribedFit,
    Fit,
    Proxy,
    abilities_of,
    as_proxy,
    with_cost,
    without_reports,
)
from ..core._sample import Objective, Origin, Sample

Run = Callable[[PRNGKeyArray, Sample], Proxy]

_BLOCKS = 64, 2_048, 16_384  # rows in which a proxy is evaluated: few sizes, so that few compile


def make_fit(run: Run, abilities: Abilities) -> Fit:
    """A fit that checks its sample, calls `run`, and warns of the concerns in its report."""

    def checked(key: PRNGKeyArray, sample: Sample) -> Proxy:
        proxy = localised(run(key, _essentials(sample, abilities)))
        if proxy.report is not None and not is_traced(proxy.report):
            advice = "The fit overflowed; lower its learning rate or degree, or use float64."
            require_finite(np.asarray(proxy.report.loss)[None], "The training loss", advice)
            for concern in proxy.report.concerns():
                warn_if(True, concern)
        return proxy

    return DescribedFit(abilities, checked)


def _essentials(sample: Sample, abilities: Abilities) -> Sample:
    """The sample without the fields that a compiled fit ignores, but would compile again for."""
    if abilities.derivatives == "never":
        sample = replace(sample, objective=Objective(effort=sample.objective.effort))
    unused = {"in_state": None, "hints": None, "evaluations": 0, "gradient_evaluations": 0}
    return replace(sample, origin=Origin(), **unused)


def wrap(name: str, fit: Fit, run: Run, **changes: Any) -> Fit:
    """A transformation of `fit`. It has the same `Abilities`, apart from the `changes`."""
    inner = abilities_of(fit)
    return DescribedFit(inner._replace(name=f"{name}({inner.name})", **changes), run)


def fitted(fit: Fit, key: PRNGKeyArray, sample: Sample) -> Proxy:
    """The result of any fit, including a user's plain function, as a `Proxy` with its cost."""
    return with_cost(as_proxy(fit(key, sample), sample.x.shape[1], sample.x.dtype), sample)


def refuse_state(name: str, fit: Fit) -> None:
    """Refuse a fit that would read the states in place of the inputs that it is handed."""
    if abilities_of(fit).reads_state:
        raise TypeError(f"{name} works on the inputs that it is given, so put in_state outside it.")


def refuse_own_inputs(name: str, fit: Fit) -> None:
    """Refuse a fit that needs the user's own inputs, where a transformation replaces them."""
    if abilities_of(fit).inputs == "own":
        raise ValueError(f"The label takes your own inputs: put edge_control outside {name}.")


def value_at(proxy: Proxy, x: Float[Array, " known"]) -> Float[Array, "*outputs"]:
    """The proxy at a point. Given only its leading inputs, its mean over normal other ones."""
    return cast(proxy, x.dtype)._condition(x) if len(x) < proxy.inputs else proxy(x)


def map_proxy(function: Partial, rows: PyTree, task: str = "", together: bool = False) -> PyTree:
    """A function of a proxy at each row. Small blocks are compiled quickly."""
    sizes = *_BLOCKS, for_device(_BLOCKS[-1])
    size = next((size for size in sizes if length(rows) <= 4 * size), sizes[-1])
    quick = size < _BLOCKS[-1]
    if together := together and length(rows) > _BLOCKS[-1] and may_use_threads():
        map_padded(function, resized(rows, size), size, quick=quick)  # compiles before the threads
    return map_padded(function, rows, size, quick=quick, task=task, together=together)


def predict(
    proxy: Proxy, x: Float[Array | np.ndarray, "n known"]
) -> Float[Array | np.ndarray, " n *outputs"]:
    """`value_at` each row. Nearby numbers of rows share their compiled code."""
    values = None
    if outermost() and not is_traced((proxy, x)) and x.shape[1] == proxy.inputs:
        values = proxy._on_rows(np.asarray(x))
    return map_proxy(Partial(value_at, without_reports(proxy)), x) if values is None else values


def predict_slopes(
    proxy: Proxy, x: Float[Array | np.ndarray, "n inputs"]
) -> Float[Array, "n *outputs inputs"]:
    """The proxy's derivatives at each row."""
    return map_proxy(Partial(_slopes, without_reports(proxy)), x)


def _slopes(proxy: Proxy, x: Float[Array, " inputs"]) -> Float[Array, "*outputs inputs"]:
    return jax.jacrev(proxy)(x)
