"""Policy files and mortality tables."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from .._internal._faults import TableError, faults_where
from .._internal._warnings import warn
from ..io._names import squeezed
from . import _portfolio
from ._portfolio import COLUMNS, COUNT, GENDERS, Mortality, Portfolio, iam_1996

if TYPE_CHECKING:  # Arrow is imported when a file is read
    from ..io._table import Table

# Names are matched in lower case, by their letters and digits alone.
_POLICIES = "(pol|pols|policy|policies|contracts?|lives)"
_COUNTS = re.compile(
    f"counts?|policies|contracts|lives|(init)?(no)?polsif(init)?|{_POLICIES}(count|cnt|inforce)"
    f"|(n|no|nr|nb|num|number|count)(of)?{_POLICIES}(if|inforce)?"
)
_MAY_COUNT = re.compile(  # numbers under such a name may count policies, or be something else
    "n|size|weights?|multipl(ier|icity)|scal(e|ing)(factor)?|units|number|qty|quantity|inforce|anzahl"
)
_AGE = re.compile("(attained)?age[sx]?|x|rowcolumn")
_SEX = re.compile("sex|gender")
_RATE = "(qx?|(death|mortality)?(rate|probability|prob)s?(ofdeath|qx)?|mortality)"
_RATES = re.compile(_RATE)
_SEXES = {"female": "(f|w|females?|wom[ae]n)", "male": "(m|males?|m[ae]n)"}
_OPEN_AGE = re.compile(r"(?i)(?:>=|≥)\s*(\d+)|(\d+)\s*(?:\+|(?:and|or|&) (?:over|older|above))")


def read_portfolio(
    source: Any,
    *,
    mortality: Mortality | None = None,
    counts: str | Literal[False] | None = None,
    **options: Any,
) -> Portfolio:
    """The contracts of a table, which is anything that `rmjax.tables.read` takes, with its options.

    The columns are the arguments of `Portfolio`, with rider and gender in words. A warning names
    any others but `id`. A GMDB's `withdrawal_rate` may be empty. One error reports every faulty
    cell, ages outside `mortality` among them.

    Args:
        counts: the column that says how many policies each row stands for. By default it is the one
            called `policy_count`, `count`, `number_of_policies` or the like, if there is one.
            With False, each row is one policy.
    """
    from ..io._reading import read

    table = read(source, expect=COLUMNS, **options)
    table.require(COLUMNS)
    is_settled, counts = counts is not None, count_column(table, counts)
    titles = {name: name for name in COLUMNS} | ({COUNT: counts} if counts else {})
    columns, faults = {}, []
    for name, title in titles.items():
        if name in ("rider", "gender"):
            columns[name] = table.text(title)
        else:
            columns[name], found = table.parse(title)
            faults += [fault._replace(column=title) for fault in found]
    coded, found = _portfolio.checked(columns)
    faults += [fault._replace(column=titles[fault.column]) for fault in found]
    holders = coded["gender"], coded["age"], coded["maturity"]
    table.refuse([*faults, *_portfolio.mortality_faults(*holders, mortality or iam_1996())])
    if unused := [name for name in unused_columns(table, counts) if squeezed(name) != "id"]:
        advice = " If one holds the number of policies, name it with --counts (in Python, counts=)."
        message = f"{table.name} has columns that the valuation does not use: {', '.join(unused)}."
        warn(message + advice * (not is_settled and counts is None))
    return Portfolio(**coded)


def count_column(table: Table, given: str | Literal[False] | None) -> str | None:
    if given is not None:
        return table._column(given).name if given else None
    found = _named(table, _COUNTS)
    unsure = [x for x in _named(table, _MAY_COUNT) if not found and table._column(x).has_numbers]
    if len(found) > 1 or unsure:
        raise TableError(
            f"{table.name}: {' or '.join(found or unsure)} may hold the number of policies. Name"
            " the column with --counts, or give --no-counts (in Python, counts= or counts=False)."
        )
    return found[0] if found else None


def unused_columns(table: Table, counts: str | None) -> list[str]:
    return [column.name for column in table._others([*COLUMNS, counts])]


def read_mortality(source: Any, *, unisex: bool = False, **options: Any) -> Mortality:
    """Yearly death probabilities at consecutive ages, of which the last may be written `110+`.

    The columns are `age`, `female` and `male`; or `age`, `sex` and `rate`, with a row for each age
    and sex. Usual other names, such as `gender` and `qx`, serve too.

    A table may also be for one sex, which its column or its title names, as in an export of the
    Society of Actuaries. It then values only contracts of that sex. Give a list of two for both.

    Args:
        unisex: whether a single column of rates is meant for both sexes.
    """
    from ..io._reading import read

    are_files = isinstance(source, list | tuple) and isinstance(source[0], str | os.PathLike)
    expect, found = ("age", *GENDERS, "sex", "rate"), dict[str, _Rates]()
    tables = [read(x, expect=expect, **options) for x in (source if are_files else [source])]
    for table in tables:
        for sex, rates in _rates_by_sex(table, unisex).items():
            if found.setdefault(sex, rates) is not rates:
                raise TableError(f"{table.name} is a second table of {sex} rates. Leave one out.")
    genders = [sex for sex in GENDERS if sex in found]
    female, male = (found.get(sex) or found[genders[0]] for sex in GENDERS)
    if not np.array_equal(female.ages, male.ages):
        spans = " and ".join(f"{x.ages[0]:g} to {x.ages[-1]:g}" for x in (female, male))
        raise TableError(f"{tables[-1].name}: both sexes need the same ages, but have {spans}.")
    return Mortality(female.rates, male.rates, first_age=int(female.ages[0]), genders=genders)


class _Rates(NamedTuple):
    ages: np.ndarray
    rates: np.ndarray


def _rates_by_sex(table: Table, unisex: bool) -> dict[str, _Rates]:
    age = _one(table, _AGE, "age")
    ages = _ages(table, age)
    faults = faults_where((ages < 0) | (ages % 1 != 0), age, ages, "is not a whole age")
    parts = dict.fromkeys(GENDERS, np.ones(len(table), bool))
    if _named(table, _SEX):
        sex, titles = _one(table, _SEX, "sex"), dict.fromkeys(GENDERS, _one(table, _RATES, "rate"))
        words = table.text(sex)
        for name, pattern in _SEXES.items():
            parts[name] = np.array([bool(re.fullmatch(pattern, x.casefold())) for x in words])
        is_other = ~(parts["female"] | parts["male"])
        table.refuse(faults_where(is_other, sex, words, "is not female or male"))
    else:
        titles = _columns_by_sex(table, age, unisex)
    found = {}
    for sex, title in ((sex, title) for sex, title in titles.items() if parts[sex].any()):
        rates = table._numbers([title])[:, 0]
        rows = np.flatnonzero(parts[sex])[np.argsort(ages[parts[sex]], kind="stable")]
        steps = np.ones_like(ages)
        steps[rows[1:]] = np.diff(ages[rows])
        faults += faults_where(steps != 1, age, ages, "is repeated, or follows a gap")
        faults += faults_where((rates < 0) | (rates > 1), title, rates, "is not a probability")
        found[sex] = _Rates(ages[rows], rates[rows])
    table.refuse(faults)
    return dict.fromkeys(GENDERS, *found.values()) if unisex and len(found) == 1 else found


def _columns_by_sex(table: Table, age: str, unisex: bool) -> dict[str, str]:
    """A column for each sex, or a single one for the sex that its name or the title gives."""
    from ..io._layout import CORNER

    patterns = {sex: re.compile(f"{_RATE}?{word}{_RATE}?") for sex, word in _SEXES.items()}
    others = [name for name in table.names if name != age]
    is_export = squeezed(age) == CORNER
    if is_export and len(others) > 1:
        raise TableError(
            f"{table.name} has select rates, by age and duration, and a valuation takes one rate"
            " for each age. Save the ultimate table alone, or give its line (in Python, header=)."
        )
    if len(others) != 1 or not (is_export or _named(table, _RATES)):
        named = [sex for sex in GENDERS if len(others) > 1 or _named(table, patterns[sex])]
        return {sex: _one(table, patterns[sex], sex) for sex in named or GENDERS}
    notes = {squeezed(row[0]).rstrip(":"): " ".join(row[1:]).strip() for row in table._notes}
    if not re.fullmatch(r"[0.]*", notes.get("scalingfactor", "")):
        raise TableError(f"{table.name} has a scaling factor. Save its rates as probabilities.")
    title = notes.get("tablename") or " ".join(x for row in table._notes for x in row)
    named = [sex for sex in GENDERS if re.search(rf"(?i)\b{sex}s?\b", title)]
    if unisex or re.search("(?i)unisex", title):
        return dict.fromkeys(GENDERS, others[0])
    if len(named) != 1:
        raise TableError(
            f"{table.name} does not say whose rates it has. Call their column female or male, or"
            " give --unisex if they are for both (in Python, unisex=True)."
        )
    return {named[0]: others[0]}


def _named(table: Table, pattern: re.Pattern[str]) -> list[str]:
    return [name for name in table.names if pattern.fullmatch(re.sub(r"\W", "", squeezed(name)))]


def _one(table: Table, pattern: re.Pattern[str], usual: str) -> str:
    """The column of the usual name, or else the only one of another such name."""
    found = _named(table, pattern)
    return table._column(found[0] if usual not in table and len(found) == 1 else usual).name


def _ages(table: Table, name: str) -> np.ndarray:
    (ages, faults), cells = table.parse(name), table.text(name)
    opened = {row: found for row, x in enumerate(cells) if (found := _OPEN_AGE.fullmatch(x))}
    ages[list(opened)] = [float(found[1] or found[2]) for found in opened.values()]
    faults = [fault for fault in faults if fault.row not in opened]
    table.refuse(faults + faults_where(np.isnan(ages), name, ages, ""))
    is_early = np.isin(np.arange(len(ages)), list(opened)) & (ages < ages.max())
    table.refuse(faults_where(is_early, name, cells, "is not the last age"))
    return ages
