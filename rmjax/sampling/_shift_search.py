"""The search for a law that puts outer scenarios in the tail. It sees only arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import matmul
from .._internal._keys import fold_in
from .._internal._steps import hot_step, light_step, on_device, power_of_two, step, while_loop
from ..core._problem import Problem, driver_dtype, outer_size
from ..core._tilt import Tilt, mixed
from ._pool import Pool, tails_of
from ._rows import even_run
from ._scenarios import given_scenarios
from ._stretch import leading_directions, turned
from ._thinning import Thinned

# From rows of outer drivers to an estimate of `L` in each.
Values = Callable[[Float[Array, "n outer"]], Float[Array, " n"]]

COMPONENTS = 4
_MANY_IN_TAIL = 100  # plain scenarios, with which a round can be spared
_EM_STEPS, _EM_ROWS = 12, 2_048
_BLOCK_ROWS, _BLOCK_NUMBERS = 2**14, 2**23
_MANY_NUMBERS = 2**17
_TURNED_FROM, _TURNS = 8, 5  # with more outer drivers, Sobol's first columns go along the shifts
_STANDING_OUT = 0.25  # a driver's share of a shift's squared length


class Source(NamedTuple):
    """Blocks of outer scenarios that are aimed at a tail, in one sequence of Sobol points."""

    key: PRNGKeyArray
    found: Tilt
    along: Float[Array, "outer turns"]

    @property
    def even(self) -> bool:
        """Whether a block's points lie more evenly than independent ones."""
        return True

    @property
    def candidates(self) -> int:
        """How many scenarios beyond a block's own `chosen` may draw on."""
        return 0

    def renewed(self, key: PRNGKeyArray) -> "Source":
        """A new sequence with the same aim."""
        return self._replace(key=key)

    def block(self, index: Any, rows: int) -> tuple[Float[Array, "n outer"], Float[Array, " n"]]:
        """The scenarios, and their likelihood ratios."""
        run = _wide_block if rows * len(self.along) > _MANY_NUMBERS else _narrow_block
        return run(self, np.int32(index) if isinstance(index, int) else index, rows)

    def chosen(self, values: Values, rows: int) -> tuple[Array, Array, Array]:
        """The first block, with its values and its ratios."""
        z, ratios = self.block(0, rows)
        return z, values(z), ratios

    def pool(self, values: Values, rows: int) -> Pool:
        return Pool.of(*self.chosen(values, rows))

    def aimed(self, key: PRNGKeyArray, pool: Pool, tails: Array, scaled: bool = True) -> "Source":
        """A new sequence, aimed at the tails of a pool."""
        return Source(key, *_improved(pool, tails, self, scaled))

    @property
    def law(self) -> Tilt:
        """What was found, the same but no narrower than the true law, that law, and a wider one."""
        shifts, scales, shares = self.found.shifts, self.found.scales, self.found.shares
        zero, one = jnp.zeros_like(shifts[:1]), jnp.ones_like(shares[:1])
        return mixed(
            (self.found, 0.3),
            (Tilt(shifts, jnp.maximum(scales, 1), shares), 0.25),
            (Tilt(zero, zero + 1, one), 0.3),
            (Tilt(zero, zero + 1 + zero.size**-0.5, one), 0.15),
        )


def block_rows(problem: Problem, wanted: int = _BLOCK_ROWS) -> int:
    """A power of two of scenarios, of which the drivers fit in memory."""
    most = max(_BLOCK_NUMBERS // outer_size(problem), 1_024)
    return power_of_two(min(max(wanted, _BLOCK_ROWS), most))


def find_pool(
    key: PRNGKeyArray, problem: Problem, values: Values, levels: Sequence[float], rows: int
) -> tuple[Pool, Source | Thinned | None]:
    """A pool that is aimed at the tails, and its source; or the problem's given scenarios."""
    if problem._given is None:
        source = find_source(key, problem, values, levels, block_rows(problem))
        return source.pool(values, rows), source
    return exact_pool(*given_scenarios(problem), values), None


def find_source(
    key: PRNGKeyArray, problem: Problem, values: Values, levels: Sequence[float], rows: int
) -> Source | Thinned:
    if problem.keyed:
        return Thinned.of(key, outer_size(problem), max(levels), driver_dtype(problem))
    return search_tail(key, problem, values, levels, rows)


def exact_pool(
    z: Float[Array, "n outer"], weights: Float[Array, " n"] | None, values: Values
) -> Pool:
    masses = on_device(np.ones(len(z), z.dtype) if weights is None else weights, z.dtype)
    return Pool.of(z, values(z), masses, exact=True)


def search_tail(
    key: PRNGKeyArray,
    problem: Problem,
    values: Values,
    levels: Sequence[float],
    rows: int,
    components: int = COMPONENTS,
    scaled: bool = True,
) -> Source:
    """Cross-entropy: draw from the last mixture, and fit a new one to the tail that shows.

    Args:
        scaled: let the components have deviations of their own, which a tail needs that comes from
            a driver near zero, as Student's does.
    """
    size, tails = outer_size(problem), tails_of(levels, driver_dtype(problem))
    rounds = 2 if rows * (1 - max(levels)) >= _MANY_IN_TAIL else 3
    zeros, along = np.zeros((components, size)), np.eye(size, _TURNS * (size > _TURNED_FROM))
    law = Tilt(zeros, zeros + 1, np.full(components, 1 / components))  # type: ignore[arg-type]

    def improve(state: tuple[Any, Source]) -> tuple[Any, Source]:
        done, source = state
        return done + 1, source.aimed(
            fold_in(key, done + 1), source.pool(values, rows), tails, scaled
        )

    start = Source(fold_in(key, 0), *on_device((law, along), driver_dtype(problem)))
    return while_loop(lambda state: state[0] < rounds, improve, (0, start))[1]


def _block(source: Source, index: Any, rows: int) -> tuple[Array, Array]:
    width, dtype = 1 + sum(source.along.shape), source.along.dtype
    normals = even_run(source.key, index * rows, power_of_two(2 * rows - 1), width, dtype)[:rows]
    return source.law(normals[:, 0], turned(normals[:, 1:], source.along))


_narrow_block, _wide_block = step(_block), hot_step(_block)


@light_step
def _improved(pool: Pool, tails: Array, last: Source, scaled: bool) -> tuple[Tilt, Array]:
    """A mixture for an even blend of the ideal laws for VaR and for ES."""
    target = jnp.mean(jnp.stack([law for tail in tails for law in pool.tail_laws(tail)]), axis=0)
    # Evenly spaced draws from the target stand for it, however many scenarios it is spread over.
    ranks = pool.choose(target, (jnp.arange(_EM_ROWS, dtype=tails.dtype) + 0.5) / _EM_ROWS)[0]
    found = _fit_mixture(pool.z[ranks], target[ranks], len(last.found.shares), scaled)
    return found, _first_directions(found, last.along.shape[1])


def _first_directions(law: Tilt, count: int) -> Float[Array, "outer count"]:
    """Those that get Sobol's first columns: drivers that stand out, and the rest of the shifts.

    A single driver often meets a level of its own. Sobol points measure an edge that lies along
    their axes far better than a slanting one.
    """
    squares, scaled, shares = law.shifts**2, law.scales != 1, law.shares[:, None]
    apart = jnp.any(scaled | (squares > _STANDING_OUT * squares.sum(1, keepdims=True)), axis=0)
    sizes, drivers = jax.lax.top_k(apart * jnp.sum(shares**2 * (squares + scaled), axis=0), count)
    axes = jax.nn.one_hot(drivers, len(apart), dtype=sizes.dtype) * jnp.sqrt(sizes)[:, None]
    return leading_directions(jnp.vstack([law.shifts * shares * ~apart[None], axes]), count)


def _fit_mixture(
    z: Float[Array, "n outer"], chances: Float[Array, " n"], components: int, scaled: bool
) -> Tilt:
    """EM, from centres that are far apart. `chances` show how often each row is repeated."""
    copies = jnp.maximum(chances * len(z), 1)

    def far_centre(distances: Array, _: None) -> tuple[Array, Array]:
        ends = jnp.cumsum(distances**2 + 1e-30)
        centre = z[jnp.argmax(ends >= ends[-1] / 2)]
        return jnp.minimum(distances, jnp.sum((z - centre[None]) ** 2, axis=1)), centre

    def improve(_: int, law: Tilt) -> Tilt:
        owned = jax.nn.softmax(law.exponents(z), axis=0) / len(z)
        shares = jnp.sum(owned, axis=1) + 1e-12
        owned /= shares[:, None]
        shifts = matmul(owned, z)
        # In many dimensions the noise of the estimates adds up, so only clear ones are kept.
        noise = matmul(owned**2, copies)[:, None]
        logs = jnp.log(jnp.maximum(matmul(owned, z**2) - shifts**2, 1e-6))
        own = scaled & (logs**2 > 32 * noise)
        length = jnp.sum(shifts**2, axis=1, keepdims=True)
        trust = jnp.clip(1 - z.shape[1] * noise / (length + 1e-12), 0.3, 1)
        shifts = jnp.where(shifts**2 > 9 * noise, shifts, trust * shifts)
        return Tilt(shifts, jnp.where(own, jnp.clip(jnp.exp(logs / 2), 0.2, 2), 1), shares)

    shifts = jax.lax.scan(far_centre, jnp.full_like(chances, 1e6), length=components)[1]
    law = Tilt(shifts, jnp.ones_like(shifts), jnp.ones_like(shifts[:, 0]) / components)
    return jax.lax.fori_loop(0, _EM_STEPS, improve, law)
