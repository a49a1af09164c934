"""Policy files and mortality tables."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._internal._faults import Fault, TableError, faults_where
from .._internal._warnings import warn
from ..io._names import squeezed
from ._portfolio import COLUMNS, COUNT, GENDERS, Mortality, Portfolio, age_faults, checked, iam_1996

if TYPE_CHECKING:  # Arrow is imported when a file is read
    from ..io._table import Table

# Names are matched in lower case, by their letters and digits alone.
_POLICIES = "(pol|pols|policy|policies|contracts?|lives)"
_COUNTS = re.compile(
    f"counts?|policies|contracts|lives|(init)?(no)?polsif(init)?|{_POLICIES}(count|cnt|inforce)"
    f"|(n|no|nr|nb|num|number|count)(of)?{_POLICIES}(if|inforce)?"
)
_AGE = re.compile("(attained)?age[sx]?|x")
_SEX = re.compile("sex|gender")
_RATE = "(qx?|(death|mortality)?(rate|probability|prob)s?(ofdeath|qx)?|mortality)"
_SEXES = {"female": "(f|w|females?|wom[ae]n)", "male": "(m|males?|m[ae]n)"}
_OPEN_AGE = re.compile(
    r"(?i)(?:>=|\u2265)\s*(\d+)|(\d+)\s*(?:\+|(?:and|or|&) (?:over|older|above))"
)


def read_portfolio(
    source: Any, *, mortality: Mortality | None = None, counts: str | None = None, **options: Any
) -> Portfolio:
    """The contracts of a table, which is anything that `rmjax.tables.read` takes, with its options.

    The columns are the arguments of `Portfolio`, with rider and gender in words. A warning names
    any others but `id`. A GMDB's `withdrawal_rate` may be empty. One error reports every faulty
    cell, ages outside `mortality` among them.

    Args:
        counts: the column that says how many policies each row stands for. By default it is the one
            called `policy_count`, `count`, `number_of_policies` or the like, if there is one.
    """
    from ..io._reading import read

    table = read(source, expect=COLUMNS, **options)
    table.require(COLUMNS)
    counts = count_column(table, counts)
    titles = {name: name for name in COLUMNS} | ({COUNT: counts} if counts else {})
    columns, faults = {}, []
    for name, title in titles.items():
        if name in ("rider", "gender"):
            columns[name] = table.text(title)
        else:
            columns[name], found = table.parse(title)
            faults += [fault._replace(column=title) for fault in found]
    coded, found = checked(columns)
    faults += [fault._replace(column=titles[fault.column]) for fault in found]
    table.refuse([*faults, *age_faults(coded["age"], coded["maturity"], mortality or iam_1996())])
    if unused := [name for name in unused_columns(table, counts) if squeezed(name) != "id"]:
        advice = " If one holds the number of policies, name it with --counts (in Python, counts=)."
        message = f"{table.name} has columns that the valuation does not use: {', '.join(unused)}."
        warn(message + advice * (counts is None))
    return Portfolio(**coded)


def count_column(table: Table, given: str | None) -> str | None:
    if given is not None:
        return table.names[table._index(given)]
    found = _named(table, _COUNTS)
    if len(found) > 1:
        raise TableError(
            f"{table.name}: each of {', '.join(found)} may hold the number of policies. Choose with"
            " --counts (in Python, counts=)."
        )
    return found[0] if found else None


def unused_columns(table: Table, counts: str | None) -> list[str]:
    used = {table._index(name) for name in (*COLUMNS, counts) if name}
    return [name for index, name in enumerate(table.names) if index not in used]


def read_mortality(source: Any, **options: Any) -> Mortality:
    """Yearly death probabilities at consecutive ages, of which the last may be written `110+`.

    The columns are `age`, `female` and `male`; or `age`, `sex` and `rate`, with a row for each age
    and sex. Usual other names, such as `gender` and `qx`, serve too.
    """
    from ..io._reading import read

    table = read(source, expect=("age", *GENDERS, "sex", "rate"), **options)
    age = _one(table, _AGE, "age")
    ages = _ages(table, age)
    faults = faults_where((ages < 0) | (ages % 1 != 0), age, ages, "is not a whole age")
    if _named(table, _SEX):
        sex, titles = _one(table, _SEX, "sex"), [_one(table, re.compile(_RATE), "rate")] * 2
        words = table.text(sex)
        parts = [
            np.array([bool(re.fullmatch(pattern, word.casefold())) for word in words])
            for pattern in _SEXES.values()
        ]
        table.refuse(faults_where(~(parts[0] | parts[1]), sex, words, "is not female or male"))
    else:
        patterns = (re.compile(f"{_RATE}?{sex}{_RATE}?") for sex in _SEXES.values())
        titles = [_one(table, *pair) for pair in zip(patterns, GENDERS, strict=True)]
        parts = [np.ones(len(table), bool)] * 2
    columns = []
    for title, rates, part in zip(titles, table.numbers(titles).T, parts, strict=True):
        rows = np.flatnonzero(part)[np.argsort(ages[part], kind="stable")]
        steps = np.ones_like(ages)
        steps[rows[1:]] = np.diff(ages[rows])
        faults += faults_where(steps != 1, age, ages, "is repeated, or follows a gap")
        faults += faults_where((rates < 0) | (rates > 1), title, rates, "is not a probability")
        columns.append(rates[rows])
    table.refuse(faults)
    spans = [f"{ages[p].min():g} to {ages[p].max():g}" if p.any() else "none" for p in parts]
    if spans[0] != spans[1]:
        raise TableError(
            f"{table.name}: both sexes need the same ages, but the female ones are {spans[0]} and"
            f" the male ones {spans[1]}."
        )
    return Mortality(*columns, first_age=int(ages.min()))


def _named(table: Table, pattern: re.Pattern[str]) -> list[str]:
    return [name for name in table.names if pattern.fullmatch(re.sub(r"\W", "", squeezed(name)))]


def _one(table: Table, pattern: re.Pattern[str], usual: str) -> str:
    """The column of the usual name, or else the only one of another such name."""
    found = _named(table, pattern)
    return table.names[table._index(found[0] if usual not in table and len(found) == 1 else usual)]


def _ages(table: Table, name: str) -> np.ndarray:
    (ages, faults), cells = table.parse(name), table.text(name)
    ages, opened, left = ages.copy(), np.zeros(len(ages), bool), list[Fault]()
    for fault in faults:
        if found := _OPEN_AGE.fullmatch(cells[fault.row]):
            ages[fault.row], opened[fault.row] = float(found[1] or found[2]), True
        else:
            left.append(fault)
    table.refuse([*left, *faults_where(np.isnan(ages), name, ages, "")])
    table.refuse(faults_where(opened & (ages < ages.max()), name, cells, "is not the last age"))
    return ages
