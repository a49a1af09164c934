"""A pool: many outer scenarios with a cheap value in each, to measure and to choose from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .._internal._host import namespace, one_thread
from .._internal._keys import split
from .._internal._steps import outermost
from ..core._problem import Problem, driver_dtype, outer_size
from ..core._tilt import Tilt
from ._rows import even_rows
from ._scenarios import given_scenarios
from ._shift_search import Values, finite_values, mixed, search_tail
from ._stretch import leading_directions, turned

_LEAST = 2**14
_BLOCK_NUMBERS = 2**22
_TURNED_FROM = 8  # with more outer drivers, Sobol's first columns go along the shifts


class Tail(NamedTuple):
    """A pool's risk at one level, with the standard errors that its finite size leaves."""

    level: float
    value_at_risk: Float[Any, ""]
    expected_shortfall: Float[Any, ""]
    errors: Float[Any, "3"]  # of the mean, the value at risk and the expected shortfall


class Pool(NamedTuple):
    """Scenarios as they were drawn, and then their order, values and masses from the worst down.

    `masses` are the scenarios' probabilities. `exact` says that they are the whole distribution.
    """

    z: Float[Any, "n outer"]
    drawn_values: Float[Any, " n"]
    ratios: Float[Any, " n"]
    exact: bool
    order: Int[Any, " n"]
    values: Float[Any, " n"]
    masses: Float[Any, " n"]
    above: Float[Any, " n"]  # the probability of the scenarios before each

    @classmethod
    def of(cls, z: Any, values: Any, ratios: Any, exact: bool = False) -> "Pool":
        values, ratios = finite_values(values, ratios)
        xp = namespace(values)
        order = xp.argsort(-values)
        masses = ratios[order].astype(float)
        masses /= xp.sum(masses) if exact else len(masses)
        above = xp.cumsum(masses) - masses
        return cls(z, values, ratios, exact, order, values[order].astype(float), masses, above)

    @property
    def mean(self) -> Float[Any, ""]:
        xp, middle = namespace(self), self.values[len(self.values) // 2]
        return middle + xp.sum(self.masses * (self.values - middle)) / xp.sum(self.masses)

    def excess(self, over: Any) -> Float[Any, ""]:
        """`E[(value - over)+]`."""
        xp = namespace(self, over)
        return xp.sum(self.masses * xp.maximum(self.values - over, 0))

    def tail(self, level: float) -> Tail:
        xp = namespace(self)
        last = xp.sum(
            (self.above <= (1 - level) * (1 + 1e-9))
            & (self.above < self.above[-1] + self.masses[-1])
        )
        var = self.values[last - 1]
        es = var + self.excess(var) / (1 - level)
        if self.exact:
            return Tail(level, var, es, xp.zeros(3))
        values = self.drawn_values.astype(float)
        terms = values - self.mean, (values > var) * (es - var), xp.maximum(values - var, 0)
        errors = xp.stack([_net_error(self.ratios * x) for x in terms])
        return Tail(level, var, es, errors / xp.asarray([1, 1 - level, 1 - level]))

    def membership(self, level: float) -> Float[Any, " n"]:
        """The indicator of a set of probability exactly `1 - level`, with ties shared out."""
        xp = namespace(self)
        return xp.clip((1 - level - self.above) / xp.maximum(self.masses, 1e-30), 0, 1)

    def nearness(self, level: float, width: float) -> Float[Any, " n"]:
        """A kernel around the value at risk, even in the logarithm of the tail's probability."""
        xp = namespace(self)
        beyond = xp.maximum(self.above + self.masses / 2, 1e-6 * (1 - level))
        squares = xp.log(beyond / (1 - level)) ** 2 / (2 * width**2)
        return xp.exp(xp.min(squares) - squares) / beyond

    def chances(self, levels: Sequence[float], tail: float, near: float) -> Float[Any, " n"]:
        """A law on the scenarios, with these shares in the tails and around their edges.

        Some of the rest goes to unlikely scenarios, where the cheap value may have missed a tail.
        """
        xp = namespace(self)

        def law(score: Any) -> Any:
            weighted = self.masses * score
            return xp.where(xp.sum(weighted) > 0, weighted, self.masses) / xp.where(
                xp.sum(weighted) > 0, xp.sum(weighted), xp.sum(self.masses)
            )

        body = 0.4 * law(1) + 0.2 * law(xp.abs(self.values - self.mean)) + 0.4 * law(self._rarity())
        chances = (1 - tail - near) * body
        for level in levels:
            inside = self.membership(level)
            excess = inside * (self.values - xp.min(xp.where(inside > 0, self.values, xp.inf)))
            own = tail * (0.7 * law(inside) + 0.3 * law(excess)) + near * law(
                self.nearness(level, 0.8)
            )
            chances += own / len(levels)
        return chances

    def _rarity(self) -> Float[Any, " n"]:
        """The density of a wider normal law over the true one, up to a factor."""
        xp, size = namespace(self), self.z.shape[1]
        if self.exact:
            return xp.abs(self.values - self.mean) ** 2
        squares = xp.minimum(xp.einsum("ij,ij->i", self.z, self.z), (size**0.5 + 3.5) ** 2)
        exponents = (1 - (1 + size**-0.5) ** -2) / 2 * squares[self.order].astype(float)
        return xp.exp(exponents - xp.max(exponents))

    def choose(self, chances: Any, uniforms: Any) -> tuple[Int[Any, " m"], Float[Any, " m"]]:
        """The ranks that these uniforms pick under that law, and their likelihood ratios."""
        xp = namespace(self, uniforms)
        ends = xp.cumsum(chances)
        ranks = xp.searchsorted(ends, xp.clip(uniforms, 1e-12, 1 - 1e-7) * ends[-1])
        return ranks, self.masses[ranks] / chances[ranks]


class PoolSource:
    """Scenarios that are aimed at the tails, or else the problem's given ones, with values."""

    @one_thread()
    def __init__(
        self, key: PRNGKeyArray, problem: Problem, values: Values, levels: Sequence[float]
    ) -> None:
        self.values, self.size, self.dtype = values, outer_size(problem), driver_dtype(problem)
        self.drawn: list[tuple[Any, ...]] = []
        self.given = None
        if problem._given is not None:
            z, ratios = given_scenarios(problem)
            xp, z = namespace(z), z.astype(self.dtype)
            ratios = xp.ones(len(z), self.dtype) if ratios is None else xp.asarray(ratios)
            self.given = Pool.of(z, values(z), ratios, exact=True)
            return
        search_key, self.key = split(key)
        found = search_tail(search_key, values, self.size, self.dtype, levels)
        turns = 3 * (self.size > _TURNED_FROM)
        self.along = leading_directions(found.shifts * found.shares[:, None], turns)
        self.law = _defended(found)

    @one_thread()
    def pool(self, count: int, *, drivers: bool = True) -> Pool:
        """The first `count`, rounded down to a power of two of at least 16,384.

        A pool that is only to be measured needs no `drivers`, which would fill the memory.
        """
        if self.given is not None:
            return self.given
        count = max(2 ** (count.bit_length() - 1), _LEAST)
        rows = min(2 ** max(_BLOCK_NUMBERS // self.size, 2).bit_length() // 2, _LEAST)
        width = 1 + self.along.shape[1] + self.size
        done = sum(len(ratios) for *_, ratios in self.drawn)
        if not outermost():  # under `jit`, each block would be compiled anew
            rows = max(count - done, 1)
        for start in range(done, count, rows):
            normals = even_rows(self.key, start, rows, width, self.dtype)
            z, ratios = self.law(normals[:, 0], turned(normals[:, 1:], self.along))
            self.drawn.append((z if drivers else None, self.values(z), ratios))
        xp, (z, *others) = namespace(self.law), zip(*self.drawn, strict=True)
        return Pool.of(xp.concatenate(z) if drivers else None, *map(xp.concatenate, others))


def _net_error(terms: Float[Any, " n"]) -> Float[Any, ""]:
    """The standard error of a mean over a Sobol net, from those of its parts, which are nets too.

    It falls faster than the root of their number, at a rate that smaller parts show.
    """
    xp = namespace(terms)
    coarse, fine = (xp.std(xp.mean(terms.reshape(n, -1), axis=1), ddof=1) for n in (16, 256))
    return coarse * xp.clip(coarse / xp.maximum(fine, 1e-300), 16**-0.7, 16**-0.5)


def _defended(found: Tilt) -> Tilt:
    """With components that are no narrower than the true law, the true law, and a wider one."""
    xp, size = namespace(found), found.shifts.shape[1]
    zero, one = np.zeros((1, size)), np.ones(1)
    return mixed(
        (found, 0.3),
        (Tilt(found.shifts, xp.maximum(found.scales, 1), found.shares), 0.25),
        (Tilt(zero, zero + 1, one), 0.3),  # type: ignore[arg-type]
        (Tilt(zero, zero + 1 + size**-0.5, one), 0.15),  # type: ignore[arg-type]
    )
