"""Mortality tables by age and gender."""

from importlib.resources import files

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Record, as_float
from .._internal._checks import poison, require, require_count


class Mortality(Record):
    """Yearly death probabilities, for consecutive ages from `first_age`.

    Attributes:
        rates: female in row 0, and male in row 1.
    """

    rates: Float[Array, "2 ages"]
    first_age: int = eqx.field(static=True)

    def __init__(self, female: ArrayLike, male: ArrayLike, *, first_age: int) -> None:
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
