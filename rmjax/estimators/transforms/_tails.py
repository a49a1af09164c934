"""How a risk's figures move with the losses of its scenarios.

The derivatives of the mean, the VaR and the ES are the means of the loss's derivative overall,
given `L = VaR`, and given `L >= VaR`. A proxy says which scenarios those are. Where `L` itself
jumps, a scenario may also enter or leave the tail, and nested paths value it on both sides.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import Real, as_count, matmul, power_of_two
from ..._internal._batching import map_rows
from ..._internal._jumps import Jumps
from ..._internal._steps import step
from ..._internal._tracing import Traced
from ...core._laws import Tilt, mixed
from ...core._problem import Problem, given_count, outer_size
from ...sampling._differences import BLOCK, Aim, Path, Rows, Stencil, half_shifted, in_runs, on_path
from ...sampling._drivers import Drivers, padded, scrambled_nets, sobol
from ...sampling._pool import (
    BATCH,
    POOL_NUMBERS,
    Pool,
    Value,
    choose,
    first_law,
    normalised,
    search_tail,
    tails_of,
    upper_quantiles,
)

_POOL_ROWS = 2**16  # scenarios, on which the proxy's value at risk is found
_BAND = 0.125  # the density at the VaR is taken over this share of the tail to each side
_ATOM = 0.01  # scenarios of one value that are this share of the tail make the VaR an atom
_ALIKE = 0.03  # at an atom, a proxy's values within this share of VaR less mean count as equal
_NESTED = 64  # inner paths of a scenario at a jump; one row in so many of a block gets them
_PLACING = 8  # a block's rows for each scenario that places the VaR of such nested values
# Of a mean and its halves. They take out the bias that its noise gives to a convex figure.
_JACKKNIFE = np.array([2, -0.5, -0.5])
_LEAST_SMOOTH = 0.25  # the share of the scenarios at the VaR that is taken to be away from any jump
MEASURED = BLOCK + 15 * BLOCK // _NESTED  # a measure's rows: a block's, and its nested values
_MOVE = 0.25  # a measure that jumps is differenced over this share of the tail's scale
_SHOWN = 0.03  # its own gradient serves if it is this close to such a difference
_ADDED = 0.02  # scenarios of this share of the tail's probability show their effect on a measure


class Tails(NamedTuple):
    """Where a proxy's tails begin, and a law that samples them.

    Attributes:
        probability: of each tail.
        band: the quantiles just below and above the VaR.
        scale: the distance over which the density changes near the VaR.
        reach, tied: if the VaR is an atom, how far that extends, and its share in the tail.
    """

    law: Tilt
    probability: Float[Array, " levels"]
    value_at_risk: Float[Array, " levels"]
    band: Float[Array, "levels 2"]
    scale: Float[Array, " levels"]
    is_atom: Bool[Array, " levels"]
    reach: Float[Array, " levels"]
    tied: Float[Array, " levels"]

    def weights(self, values: Float[Array, " n"], ratios: Array) -> Float[Array, "levels 3 n"]:
        """Of the rows, in the mean overall, given `L = VaR`, and given `L >= VaR`."""

        def at_level(var: Array, scale: Array, is_atom: Array, reach: Array, tied: Array) -> Array:
            distances = jnp.clip((values - var) / (scale / 2 + 1e-20), -30, 30)
            # Local linear regression at the VaR, which a sloping density does not bias.
            near = ratios * jnp.exp(-(distances**2) / 2)
            line = near * (jnp.sum(near * distances**2) - distances * jnp.sum(near * distances))
            line = jnp.where(jnp.sum(line) > 1e-6 * jnp.sum(near) ** 2, line, near)
            is_tied = jnp.abs(values - var) <= reach
            inside = ratios * jnp.where(is_tied, tied, values > var)
            weights = jnp.stack([ratios, jnp.where(is_atom, ratios * is_tied, line), inside])
            return weights / jnp.sum(weights, axis=1, keepdims=True)

        return jax.vmap(at_level)(self.value_at_risk, *self[4:])

    def influence(
        self, values: Float[Array, "*n"], errors: Array | None = None
    ) -> Float[Array, "levels 3 *n"]:
        """What a scenario of each value adds to the figures, per unit of its probability.

        Args:
            errors: by level, how far the values near the VaR exceed the proxy's.
        """

        def at_level(tails: Tails, error: Array | None) -> Array:
            excess = values - tails.value_at_risk - (0 if error is None else error)
            beyond = jnp.where(excess > tails.reach, excess, 0)
            at_var = jnp.clip(excess, *(tails.band - tails.value_at_risk)) * ~tails.is_atom
            return jnp.stack(
                [excess, at_var / (2 * _BAND * tails.probability), beyond / tails.probability]
            )

        return jax.vmap(at_level)(self._replace(law=None), errors)  # type: ignore[arg-type]


def find_tails(
    key: PRNGKeyArray, problem: Problem, value: Value, levels: Sequence[float], exact: bool = False
) -> Tails:
    """`exact` says that the value is `L` itself, so that only equal values are tied."""
    size, tails = outer_size(problem), tails_of(problem, levels)
    law = first_law(size, tails.dtype, widened=not problem.keyed)
    rows = max(power_of_two(min(_POOL_ROWS, POOL_NUMBERS / size)), BATCH)
    if not problem.keyed:
        law = search_tail(key, value, law, tails, rows, BATCH)[0]
    (net,) = scrambled_nets(key, 0, size)
    pool = choose(net, value, law, tails, rows, BATCH, as_count(BATCH))[1]
    return _tails(law, pool, tails, 1.5 / (given_count(problem) or np.inf), exact)


@step
def _tails(law: Tilt, pool: Pool, tails: Array, least_atom: float, exact: bool) -> Tails:
    """One given scenario is no atom, since it stands for its neighbours."""
    values, masses = pool
    shares = np.array([1 + _BAND, 1, 1 - _BAND], tails.dtype)
    edges = upper_quantiles(*pool, (tails[:, None] * shares[None]).ravel()).reshape(-1, 3)
    var, gaps = edges[:, 1], values[None] - edges[:, 1:2]
    capital = jnp.abs(matmul(gaps, masses))
    rounding = 8 * jnp.finfo(var.dtype).eps * (jnp.abs(var) + capital)

    def mass(where: Bool[Array, "levels n"]) -> Float[Array, " levels"]:
        return jnp.sum(jnp.where(where, masses[None], 0), axis=1)

    is_atom = mass(gaps == 0) > jnp.maximum(_ATOM * tails, least_atom)
    reach = jnp.maximum(rounding, _ALIKE * capital * (not exact)) * is_atom
    tied = (tails - mass(gaps > reach[:, None])) / mass(jnp.abs(gaps) <= reach[:, None])
    # A rare large loss inflates the mean excess, but not the spacing of the quantiles.
    excess = matmul(jnp.maximum(gaps, 0), masses) / tails
    spacing = (edges[:, 2] - edges[:, 0]) / (2 * _BAND)
    scale = jnp.where(is_atom | (spacing == 0), jnp.maximum(excess, _ALIKE * capital), spacing)
    scale = jnp.where(excess > 0, jnp.minimum(scale, excess), scale)
    return Tails(law, tails, var, edges[:, ::2], scale, is_atom, reach, jnp.clip(tied, 0, 1))


class Figures(NamedTuple):
    """A risk's figures as a `Target`: the ES, VaR and mean at each level, and then the measures."""

    tails: Tails
    value: Value
    measures: list[Traced]
    dimension: int
    keyed: bool

    @property
    def outer(self) -> int:
        return self.tails.law.shifts.shape[1]

    def means(
        self, keys: PRNGKeyArray, terms: Callable[..., PyTree], size: int
    ) -> Float[Array, "replicates figures terms"]:
        """How the figures move with each term of the drivers, on `size` points for each key."""
        draw, first = padded(sobol, 1 + self.dimension), 1 + self.outer

        def replicate(key: PRNGKeyArray) -> Array:
            def row(index: Int[Array, ""]) -> tuple[Array, Array, Array]:
                normals = draw(key, index, (1 + self.dimension,), self.tails.tied.dtype)
                z, ratio = self.tails.law(normals[0], normals[1:first])
                found = terms(jnp.concatenate([z, normals[first:]]))
                return self.value(z), ratio, ravel_pytree(found)[0]

            values, ratios, found = map_rows(row, jnp.arange(size))
            return self._linear(values, normalised(ratios), found).astype(found.dtype)

        return jax.lax.map(replicate, keys)

    def rows(
        self, key: PRNGKeyArray, index: Int[Array, " n"], aim: Aim, drivers: Drivers | None
    ) -> Rows:
        draw, count, shift = drivers or padded(sobol, self.dimension), len(index), aim.shift
        x = jax.vmap(lambda i: draw(key, i, (self.dimension,), shift.dtype))(index)
        z, later, ratios = x[:, : self.outer], x[:, self.outer :], jnp.ones(count, shift.dtype)
        if not self.keyed:
            centre = shift[None, : self.outer]
            aimed = Tilt(centre, jnp.ones_like(centre), ratios[:1])
            z, ratios = in_runs(mixed((self.tails.law, 0.5), (aimed, 0.5)), z, 1)
            later, more = in_runs(half_shifted(shift[self.outer :]), later, 16)
            ratios *= more
        values = map_rows(self.value, z)
        edges = self.tails.band[:, :1] - self.tails.reach[:, None]
        if self.keyed:  # keys cannot be aimed, so the scenarios near the tail are repeated
            near = values[None] >= edges - self.tails.scale[:, None]
            chances = normalised(ratios) + normalised(near.astype(z.dtype)).mean(axis=0)
            chosen, copies = _resampled(chances, count, 0.5)
            z, values, ratios = z[chosen], values[chosen], 1 / copies
        masses = jnp.vstack([ratios, ratios[None] * (values[None] >= edges)])
        return Rows(jnp.hstack([z, later]), normalised(masses), values)

    def prepared(self, key: PRNGKeyArray, path: Path, size: int) -> Float[Array, " levels"]:
        """How far the VaR of nested values exceeds the proxy's. A jump's effect depends on that."""
        choosing, drawing = jax.random.split(key)
        zeros = jnp.zeros(self.dimension, self.tails.tied.dtype)
        index = jnp.arange(max(size // _PLACING, _NESTED))
        x, masses, values = self.rows(choosing, index, Aim(zeros, zeros), None)

        def nested(row: tuple[Array, Array]) -> Float[Array, "3"]:
            paths = self._nested_paths(drawing, *row)
            return _whole_and_halves(jax.vmap(lambda x: path(zeros[0], x)[0])(paths))

        every = jnp.column_stack([values, map_rows(nested, (index, x))]).T
        found = jax.vmap(upper_quantiles, (0, None, None))(every, masses[0], self.tails.probability)
        return matmul(_JACKKNIFE.astype(found.dtype), found[1:] - found[:1])

    def _nested_paths(
        self, key: PRNGKeyArray, number: Array, x: Array
    ) -> Float[Array, "n drivers"]:
        """A path, and then others in its scenario."""
        if not (inner := self.dimension - self.outer):
            return jnp.stack([x, x])
        draw, index = padded(sobol, inner), number * _NESTED + jnp.arange(1, _NESTED)
        later = jax.vmap(lambda i: draw(key, i, (inner,), x.dtype))(index)
        return jnp.tile(x, (_NESTED, 1)).at[1:, self.outer :].set(later)

    def figures(
        self, key: PRNGKeyArray, rows: Rows, path: Path, stencil: Stencil, prepared: Array
    ) -> Array:
        """The linear formulas, but for the scenarios whose own value jumps.

        Some of the paths that cross a jump get nested ones. If another of those crosses it at the
        very same margin, it is the scenario that jumps, and not the path alone.
        """

        def row(x: Array) -> tuple[Array, Array, Array]:
            found = on_path(path, stencil, x)
            return found.slope, found.losses, found.changed.any()

        slopes, losses, crosses = map_rows(row, rows.x)
        masses, values, count = rows.masses[0], rows.values, len(slopes) // _NESTED
        weights, (picking, drawing) = self.tails.weights(values, masses), jax.random.split(key)
        # Half of them are those whose own path suggests that the linear formula is wrong.
        guesses = self.tails.influence(values[:, None] + (losses - losses[:, :1]))[0, 2]
        doubts = masses * matmul(guesses, stencil.weights) - weights[0, 2] * slopes
        chances = jnp.sum(normalised(crosses[None] * jnp.stack([masses > 0, jnp.abs(doubts)])), 0)
        chosen, copies = _resampled(
            chances.astype(masses.dtype), count, jax.random.uniform(picking)
        )

        def nested(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            paths = self._nested_paths(drawing, *row)
            found = jax.vmap(lambda x: on_path(path, stencil, x))(paths)
            same = found.changed & found.changed[:1] & (found.margins == found.margins[:1])
            sharing, means = jnp.sum(same.any(axis=1)), _whole_and_halves(found.losses)
            return jnp.where(sharing > 1, len(paths) / sharing, 0), means, found.slope.mean()

        shares, points, own = map_rows(nested, (jnp.arange(count), rows.x[chosen]))
        shares = jnp.where(copies > 0, shares / copies, 0).astype(masses.dtype)
        slopes = slopes.at[chosen].add(-shares * own)
        held = (shares * masses[chosen])[:, None] * _JACKKNIFE.astype(masses.dtype)[None]
        moved = (held[..., None] * stencil.weights[None, None]).astype(masses.dtype)
        influence = functools.partial(self.tails.influence, errors=prepared)
        effects, rates = jax.jvp(influence, (points,), (jnp.ones_like(points),))
        found = jnp.sum(moved[None, None] * (effects - effects[..., :1]), axis=(2, 3, 4))
        # A proxy blurs the jump. What it so misses of the tail, it has added at the VaR elsewhere.
        replaced = matmul(weights[..., chosen], shares)
        missed = jnp.sum(held[None, None] * rates[..., 0], axis=(2, 3)) - replaced
        at_var = matmul(weights[:, 1], slopes) / jnp.maximum(1 - replaced[:, 1], _LEAST_SMOOTH)
        found = (found - missed * at_var[:, None])[:, ::-1].ravel()
        found = jnp.hstack([found, *self._by_mass(values, masses, points, moved)])
        return found + self._linear(values, masses, slopes[:, None])[:, 0]

    def _linear(self, values: Array, masses: Array, slopes: Array) -> Float[Array, "figures terms"]:
        """The figures' derivatives, if each row's value moves by its slopes."""
        weights = self.tails.weights(values, masses)[:, ::-1].reshape(-1, len(values))
        further = (_moved_by(x, values, masses, slopes, self.tails.scale[0]) for x in self.measures)
        return jnp.vstack([matmul(weights, slopes), *further])

    def _by_mass(self, values: Array, masses: Array, points: Array, moved: Array) -> list[Array]:
        """The measures' derivatives, if probability is `moved` to the points, or away from them."""
        size = _ADDED * jnp.min(self.tails.probability) / (jnp.sum(jnp.abs(moved)) / 2 + 1e-30)
        values = jnp.append(values, points)

        def change(measure: Traced) -> Array:
            def with_added(sign: Array) -> Array:
                added = jnp.append(masses, size * jnp.maximum(sign * moved, 0))
                return _measured(measure, values, normalised(added))

            less, more = jax.lax.map(with_added, np.array([-1, 1], masses.dtype))
            return jnp.where(jnp.any(moved != 0), (more - less) / size, 0)

        return list(map(change, self.measures))


def _whole_and_halves(losses: Float[Array, " n *moves"]) -> Float[Array, " 3 *moves"]:
    first = losses.ravel()[0]  # about which float32 keeps the spread of large, close numbers
    halves = jnp.mean((losses - first).reshape(2, -1, *losses.shape[1:]), axis=1)
    return first + jnp.concatenate([halves.mean(axis=0, keepdims=True), halves])


def _resampled(chances: Float[Array, " n"], count: int, start: Real) -> tuple[Array, Array]:
    """Rows by systematic sampling, and how often each is expected to be among them."""
    ends = jnp.cumsum(chances)
    chosen = jnp.searchsorted(ends, (jnp.arange(count) + start) / count * ends[-1], side="right")
    chosen = jnp.minimum(chosen, len(chances) - 1)
    return chosen, count * normalised(chances)[chosen]


def _measured(measure: Traced, values: Float[Array, " n"], masses: Array) -> Float[Array, ""]:
    padding = 0, MEASURED - len(values)
    return measure(jnp.pad(values, padding, "edge"), jnp.pad(masses, padding))


def _moved_by(
    measure: Traced, values: Array, masses: Array, slopes: Float[Array, "n terms"], scale: Array
) -> Float[Array, " terms"]:
    """A measure's derivatives. One that compares losses, as a probability does, needs a step.

    So does one with a ramp, if too few losses lie on it to show what a shift of them all does.
    """

    def along(slope: Float[Array, " n"]) -> Float[Array, ""]:
        largest = jnp.max(jnp.abs(slope)) + 1e-30
        squares = (slope / largest) ** 2
        size = largest * jnp.sqrt(jnp.sum(normalised(masses * squares) * squares)) + 1e-30
        step = _MOVE * jnp.where(scale > 0, scale, 1)
        moves = np.array([-1, 1], values.dtype)[:, None] * (step * (slope / size))[None]
        less, more = jax.lax.map(lambda move: _measured(measure, values + move, masses), moves)
        return (more - less) / (2 * step) * size

    by_steps = functools.partial(jax.lax.map, along, slopes.T.astype(values.dtype))
    jumps = Jumps(lambda x, z: _measured(measure, x + z, masses), values, values)
    if jumps.moved_by[0]:
        return by_steps()
    gradient = jax.grad(_measured, 1)(measure, values, masses)
    found = matmul(gradient, slopes).astype(values.dtype)
    if not jumps.ramps.moved_by[0]:
        return found
    shifted = along(jnp.ones_like(values))
    return jax.lax.cond(
        abs(gradient.sum() - shifted) <= _SHOWN * abs(shifted), lambda: found, by_steps
    )
