"""A user's own Equinox or Flax module, as a deep network that `_deep.py` can train.

Each library's adapter splits a module into a pair of PyTrees: what holds its weights, and its
state. The module always sees one point, and its batch normalisation looks along `vmap`'s axis.
"""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._arrays import cast, on_device, replace
from ..._internal._checks import require
from ..._internal._tracing import product_precision, trace
from ...core._proxy import saved_as
from .._standard import StandardProxy, Units
from ._layers import ForwardPass

Arrays = tuple[Array, ...]
# From a module's pair, a point, whether it is training and a key, to its output and its new state.
Run = Callable[[PyTree, Array, bool, PRNGKeyArray], tuple[Array, PyTree]]
Adapted = tuple[PyTree, Run, Callable[..., Any]]  # the last makes a module of the pair again

NEEDS_MODULE = (
    "This proxy is a network of your own, and a file holds no code. Give a module like it, or the"
    " function that made it, as in rmjax.load(path, like=make)."
)
_ROWS = "rows"
_NORMALISATION = {"axis_name": _ROWS, "momentum": 0.0}  # so one pass gives the statistics


def _keywords(module: Any, training: bool, **sources: object) -> dict[str, object]:
    """Those of the usual arguments for the mode and for randomness that the module names."""
    known = dict.fromkeys(("train", "training", "is_training"), training) | sources
    known |= dict.fromkeys(("inference", "deterministic", "use_running_average"), not training)
    return {x: known[x] for x in inspect.signature(module.__call__).parameters if x in known}


def _equinox(made: Any, key: PRNGKeyArray, x: Array) -> Adapted:
    def is_norm(node: object) -> bool:
        return isinstance(node, eqx.nn.BatchNorm)

    def run(pair: PyTree, x: Array, training: bool, key: PRNGKeyArray) -> tuple[Array, PyTree]:
        module, state = eqx.nn.inference_mode(pair[0], not training), pair[1]
        module = jax.tree.map(
            lambda y: replace(y, **_NORMALISATION) if is_norm(y) else y, module, is_leaf=is_norm
        )
        keywords = _keywords(module, training, key=key)
        has_state = bool(jax.tree.leaves(state))
        return module(x, state, **keywords) if has_state else (module(x, **keywords), state)

    def joined(module: Any, state: eqx.nn.State) -> Any:
        module = eqx.nn.inference_mode(module)
        return (module, state) if jax.tree.leaves(state) else module

    return made if type(made) is tuple else eqx.nn.make_with_state(lambda: made)(), run, joined


def _nnx(made: Any, key: PRNGKeyArray, x: Array) -> Adapted:
    from flax import nnx

    graph, *pair = nnx.split(made, nnx.Param, ...)

    def joined(*pair: Any) -> Any:
        (module := nnx.merge(graph, *pair)).eval()
        return module

    def run(pair: PyTree, x: Array, training: bool, key: PRNGKeyArray) -> tuple[Array, PyTree]:
        module, rngs = joined(*pair), nnx.Rngs(key)
        if training:
            module.train()
            module.set_attributes(nnx.BatchNorm, raise_if_not_found=False, **_NORMALISATION)
            streams = nnx.state(module, nnx.RngKey)
            nnx.update(module, jax.tree.map(lambda y: jax.random.split(rngs(), y.shape), streams))
        y = module(x, **_keywords(module, training, rngs=rngs))
        return y, nnx.split(module, nnx.Param, ...)[-1]

    return tuple(pair), run, joined


def _linen(made: Any, key: PRNGKeyArray, x: Array) -> Adapted:
    from flax import linen

    module, variables = (made, None) if made.scope is None else made.unbind()

    def in_mode(training: bool) -> Any:
        """Linen has no switch for a whole module, so the layers that need one get it here."""

        def call(method: Any, arguments: Any, keywords: Any, context: Any) -> Any:
            layer, is_norm = context.module, isinstance(context.module, linen.BatchNorm)
            if context.method_name != "__call__" or not (is_norm or type(layer) is linen.Dropout):
                return method(*arguments, **keywords)
            flag = "use_running_average" if is_norm else "deterministic"
            vars(layer).update(_NORMALISATION if is_norm else {}, **{flag: None})
            return method(*arguments[:1], **keywords | {flag: not training})

        return linen.intercept_methods(call)

    def run(pair: PyTree, x: Array, training: bool, key: PRNGKeyArray) -> tuple[Array, PyTree]:
        keywords = _keywords(module, training, key=key) | {"mutable": list(pair[1])}
        with in_mode(training):
            return module.apply({"params": pair[0], **pair[1]}, x, rngs=key, **keywords)

    with in_mode(False):
        state = dict(variables or module.init(key, x, **_keywords(module, False, key=key)))
    return (state.pop("params", {}), state), run, lambda own, x: module.bind({"params": own, **x})


def adapter_of(made: object) -> Callable[[Any, PRNGKeyArray, Array], Adapted] | None:
    """Whoever has a Flax module has imported its library, so no one else need."""
    if type(made) is tuple and [isinstance(x, eqx.nn.State) for x in made] == [False, True]:
        return _equinox
    for name, adapter in ("equinox", _equinox), ("flax.nnx", _nnx), ("flax.linen", _linen):
        if isinstance(made, getattr(sys.modules.get(name), "Module", ())):
            return adapter
    return None


@dataclasses.dataclass(frozen=True, repr=False)
class _Code:
    """A module without its arrays. Two that compute the same are equal, and share compiled code."""

    identity: Hashable
    pair: Callable[[Arrays, Arrays], PyTree] = dataclasses.field(compare=False)
    run: Run = dataclasses.field(compare=False)
    joined: Callable[..., Any] = dataclasses.field(compare=False)


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _arrays(tree: PyTree) -> Arrays:
    """Keys become integers, which can be saved."""
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return tuple(jax.random.key_data(x) if _is_key(x) else x for x in arrays)


@saved_as("own-network")
class OwnNetwork(StandardProxy):
    """A user's module between standardised inputs and outputs.

    Attributes:
        variables: the trained `params`, and the other `buffers` as they began. Any `batch_stats`
            take the place of the last of those, except in training.
        code: in a file it is None, and `answers` at a few points tell whether a module is like it.
    """

    variables: dict[str, Arrays]
    code: Any = eqx.field(static=True)
    answers: Float[Array, "outputs n"] | None = None

    @classmethod
    def of(cls, made: object, key: PRNGKeyArray, units: Units) -> "OwnNetwork":
        if (adapter := adapter_of(made)) is None:
            raise TypeError(f"Expected an Equinox or a Flax module; got {type(made).__name__}.")
        (own, state), run, joined = adapter(made, key, units.centre)
        params, buffers = eqx.partition(own, eqx.is_inexact_array)
        arrays, fixed = eqx.partition((buffers, state), eqx.is_array)
        kinds = [jax.random.key_impl(x) if _is_key(x) else None for x in jax.tree.leaves(arrays)]
        forms: Any = jax.tree.structure(params), jax.tree.structure(arrays)
        require(forms[0].num_leaves > 0, "The module has no weights to train.")

        def pair(params: Arrays, buffers: Arrays) -> PyTree:
            both = zip(buffers, kinds, strict=True)
            leaves = [jax.random.wrap_key_data(x, impl=kind) if kind else x for x, kind in both]
            rest, state = eqx.combine(forms[1].unflatten(leaves), fixed)
            return eqx.combine(forms[0].unflatten(params), rest), state

        variables = {"params": _arrays(params), "buffers": _arrays(arrays)}
        dtype = units.centre.dtype
        network = cls(units, on_device(variables, dtype), _Code(object(), pair, run, joined))
        points = jax.ShapeDtypeStruct((network.inputs, 2), dtype)
        both = trace(lambda f, x, key: (f._forward(x), f._forward(x, key)), network, points, key)
        return replace(network, code=_Code((both.digest(), str(type(made))), pair, run, joined))

    @property
    def module(self) -> Any:
        """The trained module, set for inference. It works in the standard `units`."""
        pair = self._pair(training=False)
        return self.code.joined(*pair)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        y, _ = self._at(self.units.inward(x), False, jax.random.key(0))
        return self.units.outward(y.reshape(self.units.offset.shape))

    def _forward(self, x: Float[Array, "inputs n"], key: PRNGKeyArray | None = None) -> ForwardPass:
        """A `key` turns on dropout and the batch's own statistics."""
        keys = jax.random.split(jax.random.key(0) if key is None else key, x.shape[1])
        y, states = jax.vmap(self._at, (1, None, 0), axis_name=_ROWS)(x, key is not None, keys)
        return ForwardPass(y.T, x, tuple(state[0] for state in states))

    def _measured(self, x: Float[Array, "inputs n"]) -> "OwnNetwork":
        if not any(map(eqx.is_inexact_array, self.variables["buffers"])):
            return self
        statistics = self._forward(x, jax.random.key(0)).statistics
        return replace(self, variables=self.variables | {"batch_stats": statistics})

    def _pair(self, training: bool) -> PyTree:
        if self.code is None:
            raise TypeError(NEEDS_MODULE)
        first, last = self.variables["buffers"], self.variables.get("batch_stats", ())
        buffers = first if training else first[: len(first) - len(last)] + last
        return self.code.pair(self.variables["params"], buffers)

    def _at(self, x: Array, training: bool, key: PRNGKeyArray) -> tuple[Array, Arrays]:
        pair, size = self._pair(training), self.units.offset.size
        with jax.default_matmul_precision(product_precision()):
            y, state = self.code.run(pair, x, training, key)
        if not eqx.is_array(y) or y.size != size:
            found = f"the shape {y.shape}" if eqx.is_array(y) else f"a {type(y).__name__}"
            raise ValueError(f"A row has {size} label(s), but the module returns {found}.")
        return y.ravel().astype(x.dtype), _arrays(state)

    def without_code(self) -> "OwnNetwork":
        """In the form that is saved."""
        if self.code is None:
            return self
        x = on_device(np.sin(np.arange(4.0 * self.inputs) ** 2).reshape(-1, 4))
        return replace(self, code=None, answers=cast(self, x.dtype)._forward(x).outputs)

    def like(self, make: Any) -> "OwnNetwork":
        """A loaded one, with the code of a module, or of the one that a function makes."""
        key, unlike = jax.random.key(0), "The module is not like the one that was saved"
        try:
            made = make if adapter_of(make) else make(key, self.inputs)
            new = OwnNetwork.of(made, key, on_device(self.units))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{unlike}, which takes {self.inputs} inputs: {error}") from error
        found, saved = (
            [y.shape for y in x.variables["params"] + x.variables["buffers"]] for x in (new, self)
        )
        require(found == saved, f"{unlike}: its arrays have the shapes {found}, and not {saved}.")
        loaded = replace(self, code=new.code, answers=None)
        same = np.allclose(loaded.without_code().answers, self.answers, 1e-3, 1e-3)  # type: ignore[arg-type]
        require(same, f"{unlike}: with the same weights it gives other values.")
        return loaded
