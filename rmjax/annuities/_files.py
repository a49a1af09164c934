"""Policy files and mortality tables."""

from typing import Any

import numpy as np

from .._internal._faults import Fault, faults_where
from ._mortality import Mortality, iam_1996
from ._portfolio import COLUMNS, Portfolio, age_faults, checked


def read_portfolio(source: Any, *, mortality: Mortality | None = None, **options: Any) -> Portfolio:
    """The contracts of a table, which is anything that `rmjax.tables.read` takes, with its options.

    The columns are the arguments of `Portfolio`, with rider and gender in words; others, such as
    `id`, are left alone. A GMDB's `withdrawal_rate` may be empty. One error reports every faulty
    cell, ages outside `mortality` among them.
    """
    from ..io._reading import read

    table = read(source, expect=COLUMNS, **options)
    table.require(COLUMNS)
    columns, faults = {}, []
    for name in COLUMNS:
        if name in ("rider", "gender"):
            columns[name] = table.text(name)
        else:
            columns[name], found = table.parse(name)
            faults += [fault._replace(column=name) for fault in found]
    coded, found = checked(columns)
    ages = age_faults(coded["age"], coded["maturity"], mortality or iam_1996())
    table.refuse([*faults, *found, *ages])
    return Portfolio(**coded)


def read_mortality(source: Any, **options: Any) -> Mortality:
    """A table with the columns `age`, `female` and `male`: death rates at consecutive ages."""
    from ..io._reading import read

    names = ("age", "female", "male")
    table = read(source, expect=names, **options)
    values = table.numbers(names)
    order = np.argsort(values[:, 0], kind="stable")
    ages, faults = values[:, 0], list[Fault]()
    steps = np.empty_like(ages)
    steps[order] = np.diff(ages[order], prepend=ages.min() - 1)
    faults += faults_where((ages < 0) | (ages % 1 != 0), "age", ages, "is not a whole age")
    faults += faults_where(steps != 1, "age", ages, "is repeated, or follows a gap")
    for name, rates in zip(names[1:], values.T[1:], strict=True):
        faults += faults_where((rates < 0) | (rates > 1), name, rates, "is not a probability")
    table.refuse(faults)
    return Mortality(values[order, 1], values[order, 2], first_age=int(ages.min()))
