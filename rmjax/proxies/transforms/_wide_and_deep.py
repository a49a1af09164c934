"""A network beside a fixed basis, joined by a closing least-squares solve."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import matmul, replace
from ..._internal._batching import map_rows
from ..._internal._checks import require_choice
from ..._internal._steps import step
from ...core._proxy import Fit, Proxy, abilities_of, require_fit, saved_as
from ...core._sample import Sample
from ...optimize import _least_squares as least_squares
from .._fit import fitted, refuse_state, wrap
from .._standard import (
    Rows,
    StandardProxy,
    Units,
    Weights,
    make_report,
    mean_of,
    moments,
    reciprocal,
    standardise,
)
from ..closed_form import _hermite as hermite

Wide = Literal["relevance", "powers", "linear"]

# Nearly collinear hidden units can spoil the closing solve in float32. So it is also made with
# these ridge penalties, and with the wide basis alone, and the least training loss wins.
_RIDGES = (0, 1e-10, 1e-8, 1e-6)


@saved_as("group")
class Group(NamedTuple):
    """Part of the wide basis: all polynomials up to `degree` within each block of inputs.

    There are `blocks` blocks of `size` inputs each, from place `start` in the order of relevance.
    """

    start: int
    blocks: int
    size: int
    degree: int

    def of(self, ordered: Array) -> Array:
        part = ordered[self.start : self.start + self.blocks * self.size]
        return part.reshape(self.blocks, self.size, *ordered.shape[1:])

    @property
    def terms(self) -> int:
        return self.blocks * (hermite.term_count(self.size, self.degree) - 1)


def _is_valid(proxy: "WideAndDeep") -> bool:
    fits = all(
        group.degree < hermite.MAX_DEGREE and 0 < group.size <= proxy.inputs and group.blocks > 0
        for group in proxy.groups
    )
    return fits and sum(group.terms for group in proxy.groups) <= len(proxy.coefficients)


@saved_as("wide-and-deep", _is_valid)
class WideAndDeep(StandardProxy):
    """A linear function of a wide basis and of a deep proxy's standardised features."""

    order: Int[Array, " inputs"]
    deep: Proxy
    deep_units: Units
    coefficients: Float[Array, " features"]
    groups: tuple[Group, ...] = eqx.field(static=True)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return self.units.outward(matmul(self.coefficients, self._columns(x)))

    def _columns(self, x: Float[Array, " inputs"]) -> Float[Array, " features"]:
        u = self.units.inward(x)[self.order]
        wide = [hermite.basis(group.of(u).T, group.degree)[1:].T.ravel() for group in self.groups]
        return jnp.concatenate([*wide, self.deep_units.inward(self.deep._features(x))])

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, ""]:
        # A proxy that has a closed form has itself as its one feature.
        deep = self.deep_units.inward(self.deep.expect(mean, loadings)[None])
        total, rest = self.coefficients[-1] * deep[0], self.coefficients
        u, noise = self.units.inward(mean), self.units.gain[:, None] * loadings
        for group in self.groups:

            def block(terms: Array, u: Array, noise: Array, degree: int = group.degree) -> Array:
                smoothed = hermite.smooth(jnp.pad(terms, (1, 0)), matmul(noise, noise.T), degree)
                return matmul(smoothed, hermite.basis(u, degree))

            own, rest = rest[: group.terms].reshape(group.blocks, -1), rest[group.terms :]
            total += jax.vmap(block)(
                own, group.of(u[self.order]), group.of(noise[self.order])
            ).sum()
        return self.units.outward(total)


def wide_and_deep(deep: Fit, *, wide: Wide = "relevance") -> Fit:
    """Fit `deep`, then solve for the best mix of its last hidden layer and a fixed wide basis.

    However the training went, the training loss is no higher than that of the wide basis alone.
    Appendix 4 of Huge and Savine, *Differential Machine Learning*. Put `proxies.differential`
    around this, not inside it, for the closing solve to use derivatives too.

    Args:
        deep: `proxies.mlp`, or any other fit, whose value is then its one feature.
        wide: `"linear"`; `"powers"`, each input up to its cube; or `"relevance"`, all cubics in
            the two most relevant inputs, all quadratics in the next three, and powers of the rest.
            Relevance comes from the sample's derivatives; without them, inputs keep their order.
    """
    require_fit(deep)
    refuse_state("wide_and_deep", deep)
    require_choice(wide, "wide", ("relevance", "powers", "linear"))

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        return _close(sample, fitted(deep, key, sample), _groups(wide, sample.x.shape[1]))

    derivatives = abilities_of(deep).derivatives
    if derivatives == "never":  # the closing solve can still use them
        derivatives = "when asked"
    return wrap(
        "proxies.wide_and_deep",
        deep,
        run,
        derivatives=derivatives,
        weighs_derivatives=False,
        many_outputs=False,
    )


def _groups(wide: str, inputs: int) -> tuple[Group, ...]:
    if wide != "relevance":
        return (Group(0, inputs, 1, 1 if wide == "linear" else 3),)
    groups = (
        Group(0, 1, min(inputs, 2), 3),
        Group(2, 1, min(inputs - 2, 3), 2),
        Group(5, inputs - 5, 1, 3),
    )
    return tuple(group for group in groups if group.blocks > 0 and group.size > 0)


@step
def _close(sample: Sample, deep: Proxy, groups: tuple[Group, ...]) -> WideAndDeep:
    """The closing least-squares solve, over the wide basis and the deep proxy's features."""
    units, rows, weights = standardise(sample)
    spreads, order = reciprocal(units.gain), jnp.arange(len(units.gain))
    if sample.dydx is not None:
        order = jnp.argsort(-mean_of(sample.dydx**2, rows.p) * spreads**2)
    centre, spread = moments(map_rows(deep._features, sample.x), rows.p)
    deep_units = replace(units, centre=centre, gain=reciprocal(spread))
    blank = WideAndDeep(units, order, deep, deep_units, jnp.zeros(0), groups)

    def features(u: Float[Array, " inputs"]) -> Float[Array, " features"]:
        return blank._columns(units.centre + u * spreads)

    means = mean_of(map_rows(features, rows.x), rows.p)

    def centred(u: Float[Array, " inputs"]) -> Float[Array, " features"]:
        return features(u) - means

    equations = functools.partial(_equations, centred, weights)
    system = least_squares.compress(
        lambda block: jax.lax.collapse(jax.vmap(equations)(block), 0, 2), rows
    )
    wide = sum(group.terms for group in groups)
    alone = least_squares.solve(
        least_squares.triangle(jnp.hstack([system[:, :wide], system[:, -1:]]))
    )
    whole = least_squares.ridge_path(system, jnp.array(_RIDGES, system.dtype))
    candidates = jnp.vstack([whole.T, jnp.pad(alone, (0, len(spread)))])
    trials = jnp.pad(candidates, ((0, 0), (0, 1)), constant_values=-1).T  # less the labels
    losses = map_rows(lambda row: jnp.sum(matmul(equations(row), trials) ** 2, 0), rows).sum(0)
    best = jnp.nanargmin(losses)
    inner = deep.report or make_report(rows, losses[best], 0)
    report = make_report(
        rows, losses[best], inner.coefficients + wide, inner.iterations, inner.converged
    )
    offset = units.outward(-matmul(candidates[best], means))
    return replace(
        blank,
        units=replace(units, offset=offset),
        coefficients=candidates[best],
        report=replace(report, history=inner.history),
    )


def _equations(
    features: Callable[[Array], Array], weights: Weights, row: Rows
) -> Float[Array, "equations features+1"]:
    """One row's weighted linear equations for its value and derivatives, with the labels last."""
    lines = jnp.sqrt(weights.values) * jnp.append(features(row.x), row.y)[None]
    if row.dydx is not None and weights.slopes is not None:
        slopes = jnp.column_stack([jax.jacfwd(features)(row.x).T, row.dydx])
        lines = jnp.vstack([lines, jnp.sqrt(weights.slopes)[:, None] * slopes])
    return jnp.sqrt(row.p) * lines
