"""Contracts, the basis on which they are valued, and what makes both valid."""

from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._internal._arrays import Real, Record, as_float, replace
from .._internal._checks import is_traced, poison, require, require_count
from .._internal._faults import Fault, faults_where, raise_faults

Column = ArrayLike | str | Sequence[str | float]

RIDERS = ("GMDB", "GMDB+GMWB")
GENDERS = ("female", "male")
COLUMNS = (
    "rider",
    "gender",
    "age",
    "account_value",
    "guarantee_value",
    "withdrawal_rate",
    "maturity",
)
COUNT = "policy_count"
_MOST_YEARS = 240  # far beyond any life, so a larger number is a mistake
_LARGEST = 1e15  # its square, summed over scenarios, still fits float32
_SPELLINGS = {
    "rider": {"gmdb": 0, "gmdb+gmwb": 1, "gmwb+gmdb": 1},
    "gender": {"female": 0, "f": 0, "male": 1, "m": 1},
}


class Mortality(Record):
    """Yearly death probabilities, for consecutive ages from `first_age`.

    Attributes:
        rates: female in row 0, and male in row 1.
        genders: those that the rates are meant for. A contract of another is refused.
    """

    rates: Float[Array, "2 ages"]
    first_age: int = eqx.field(static=True)
    genders: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        female: ArrayLike,
        male: ArrayLike,
        *,
        first_age: int,
        genders: Sequence[str] = GENDERS,
    ) -> None:
        self.genders = tuple(genders)
        columns = as_float(female), as_float(male)
        if columns[0].ndim != 1 or columns[0].shape != columns[1].shape or not columns[0].size:
            raise ValueError(
                "Expected a female and a male rate for each age; got the shapes"
                f" {columns[0].shape} and {columns[1].shape}."
            )
        rates = jnp.stack(columns)
        valid = require(
            (rates >= 0) & (rates <= 1), "Death rates must be probabilities, and not per thousand."
        )
        self.rates, self.first_age = poison(valid, rates), require_count(first_age, "first_age", 0)

    @property
    def last_age(self) -> int:
        return self.first_age + self.rates.shape[1] - 1


def iam_1996() -> Mortality:
    """The 1996 Individual Annuity Mortality table, for ages 5 to 115.

    The rates are tables 1698 and 1699 of the Society of Actuaries, from Robert J. Johansen, *Review
    of Adequacy of 1983 Individual Annuity Mortality Table*.

    >>> import rmjax
    >>> round(float(rmjax.annuities.iam_1996().rates[1, 60 - 5]), 6)
    0.006834
    """
    lines = files(__package__).joinpath("iam_1996.csv").read_text(encoding="utf-8").splitlines()
    ages, female, male = np.loadtxt(lines[1:], delimiter=",", unpack=True)
    return Mortality(female, male, first_age=int(ages[0]))


class Market(NamedTuple):
    """A lognormal fund under the pricing measure. The rate is continuously compounded."""

    rate: Real = 0.03
    volatility: Real = 0.2


class Portfolio(Record):
    """Variable annuities, one per entry. `portfolio[rows]` is a part of it.

    A single value stands for all contracts. All faulty rows are reported at once, counted from 0.

    Args:
        rider: `"GMDB"` or `"GMDB+GMWB"`, or the codes 0 and 1.
        gender: `"female"` or `"male"`, their initials, or the codes 0 and 1.
        age, maturity: whole years; the latter counts from today.
        guarantee_value: the death base, and with a GMWB rider the withdrawal base too.
        withdrawal_rate: the share of the guarantee withdrawn each year. A GMDB's is set to 0.
        policy_count: how many such policies an entry stands for, as a model point does. The
            amounts are those of one policy, and every valuation gives the figure of them all.

    >>> import rmjax
    >>> rmjax.annuities.Portfolio(rider="GMDB", gender="M", age=[50, 60], account_value=1e5,
    ...     guarantee_value=1.2e5, maturity=10)[1:].age.tolist()
    [60]
    """

    rider: Int[Array, " n"]
    gender: Int[Array, " n"]
    age: Int[Array, " n"]
    account_value: Float[Array, " n"]
    guarantee_value: Float[Array, " n"]
    withdrawal_rate: Float[Array, " n"]
    maturity: Int[Array, " n"]
    policy_count: Float[Array, " n"]
    horizon: int = eqx.field(static=True)  # no maturity is longer

    def __init__(
        self,
        *,
        rider: Column,
        gender: Column,
        age: Column,
        account_value: Column,
        guarantee_value: Column,
        maturity: Column,
        withdrawal_rate: Column = np.nan,
        policy_count: Column = 1.0,
    ) -> None:
        terms = rider, gender, age, account_value, guarantee_value, withdrawal_rate, maturity
        given, names = (*terms, policy_count), (*COLUMNS, COUNT)
        if is_traced(given):
            raise TypeError(
                "A Portfolio checks its rows, so build it outside jit, vmap and grad. Use"
                " portfolio.moved, or equinox.tree_at, to change it inside them."
            )
        columns = [np.atleast_1d(np.asarray(column)) for column in given]
        shapes = {column.shape for column in columns} - {(1,)}
        if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
            raise ValueError(f"Expected columns of one length, and not empty; got shapes {shapes}.")
        coded, faults = checked(dict(zip(names, np.broadcast_arrays(*columns), strict=True)))
        raise_faults(faults, "The portfolio")
        for name, column in coded.items():
            whole = name in ("rider", "gender", "age", "maturity")
            setattr(self, name, jnp.asarray(column, jnp.int32) if whole else as_float(column))
        self.horizon = int(coded["maturity"].max())

    def __len__(self) -> int:
        return len(self.age)

    def __getitem__(self, rows: int | np.ndarray | Array | slice | Sequence[int]) -> "Portfolio":
        index = rows if isinstance(rows, jax.core.Tracer) else np.arange(len(self))[rows]
        return jax.tree.map(lambda column: column[jnp.atleast_1d(index)], self)

    def moved(self, growth: Float[ArrayLike, ""]) -> "Portfolio":
        """The portfolio after all accounts are multiplied by `growth`."""
        require(as_float(growth) >= 0, "growth must not be negative: a fall of 5% is 0.95.")
        return replace(self, account_value=self.account_value * growth)


def join(*portfolios: Portfolio) -> Portfolio:
    """The contracts of several portfolios, in order."""
    horizon = max(part.horizon for part in portfolios)
    parts = [replace(part, horizon=horizon) for part in portfolios]
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


def checked(columns: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Fault]]:
    """The columns as numbers, and whatever is wrong in them. NaN stands for an empty cell."""
    faults: list[Fault] = []
    coded = {}

    def refuse(name: str, where: np.ndarray, reason: str) -> None:
        faults.extend(faults_where(where, name, columns[name], reason))

    for name, column in columns.items():
        if name in _SPELLINGS:
            coded[name] = _codes(column, _SPELLINGS[name])
            choices = " or ".join(RIDERS if name == "rider" else GENDERS)
            refuse(name, coded[name] < 0, f"is not {choices}")
            continue
        try:
            coded[name] = values = column.astype(float)
        except (ValueError, TypeError):
            raise ValueError(f"{name} must hold numbers. For text, use read_portfolio.") from None
        if name == "withdrawal_rate":
            coded[name] = values = np.where(coded["rider"] < 1, 0, values)
            refuse(name, values > 1, "is above 1: write 6% as 0.06, or with its percent sign")
        refuse(name, np.isnan(values), "is missing")
        refuse(name, values < 0, "is negative")
        refuse(name, values > _LARGEST, "is too large")
        if name in ("age", "maturity"):
            refuse(
                name, (values > np.floor(values)) & (values > 0), "is not a whole number of years"
            )
            refuse(name, (values > _MOST_YEARS) & (values <= _LARGEST), "is too many years")
    if COUNT in coded:
        amounts = np.maximum(coded["account_value"], coded["guarantee_value"])
        too_many = (amounts <= _LARGEST) & (amounts * coded[COUNT] > _LARGEST)
        refuse(COUNT, too_many, "makes the amounts too large")
    refuse("maturity", coded["maturity"] == 0, "is no time: the contract has matured")
    return coded, faults


def mortality_faults(
    gender: np.ndarray, age: np.ndarray, maturity: np.ndarray, mortality: Mortality
) -> list[Fault]:
    """A contract may outlast the table only if nobody survives the table's last age."""
    lacks = np.isin(gender, [k for k, x in enumerate(GENDERS) if x not in mortality.genders])
    advice = "Give --mortality for each sex, or --unisex (in Python, a list or unisex=True)"
    words = np.array(GENDERS)[gender]
    span = f"the mortality table, which runs from age {mortality.first_age} to {mortality.last_age}"
    outside = (age < mortality.first_age) | (age > mortality.last_age)
    closed = is_traced(mortality) or bool(np.all(np.asarray(mortality.rates)[:, -1] == 1))
    beyond = ~outside & (age + maturity - 1 > mortality.last_age) & (not closed)
    return [
        *faults_where(lacks, "gender", words, f"has no rates in the mortality table. {advice}"),
        *faults_where(outside, "age", age, f"is outside {span}"),
        *faults_where(beyond, "maturity", maturity, f"takes the holder beyond {span}"),
    ]


def _codes(column: np.ndarray, spellings: dict[str, int]) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return np.where((column == 0) | (column == 1), column, -1).astype(int)
    words, index = np.unique(column.astype(str), return_inverse=True)
    return np.array([spellings.get("".join(word.split()).casefold(), -1) for word in words])[index]
