"""What an estimator is, what it returns, and how a result prints."""

import contextlib
import dataclasses
import functools
import html
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._internal._arrays import average, on_host, replace
from .._internal._checks import Judged, is_traced, poison, require_finite, with_verdicts
from .._internal._warnings import held_warnings
from ._measures import FIGURES, tail_measures
from ._numpy_models import Batched
from ._problem import Problem
from ._proxy import RISK_KINDS, Proxy, saved_as

Sentence: TypeAlias = str | Callable[["Risk"], str]

NON_FINITE_ADVICE = (
    "Look in the payoff for a log or root of a negative number, a division by zero or an overflow."
)
_FEW_SCENARIOS = 30  # the usual rule of thumb, below which a sample's mean is far from normal
_OF_TODAY = {"today": "Today's value", "solvency_capital": "Solvency capital"}
_MOST_DATES = 24  # a longer table of dates prints only its two ends
_MOST_LISTED = 6  # of the figures in one cell, after `vmap`
BATCHES = 2  # in a round of learning
HALVES = 2  # of a replicate's paths


@saved_as("round", among=RISK_KINDS)
class Round(NamedTuple):
    """A round of learning: two batches of so many scenarios, their paths, and the fit's steps."""

    scenarios: int
    paths: int
    steps: int


@saved_as("kept-rows", among=RISK_KINDS)
class KeptRows(NamedTuple):
    """Calls of `inner`, oldest first, with their flattened states and their weights in a fit."""

    states: Float[Array, "n state"]
    z_inner: Float[Array, "n inner"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]


@saved_as("plan", among=RISK_KINDS)
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """All the sizes of a run of `rmjax.estimate`. Given again, it repeats the answer.

    It holds no arrays, so it passes through `jit` as a constant. `rmjax.engine.plan_for` makes one,
    and `dataclasses.replace` changes it.

    Attributes:
        levels: the level of the result, and then any others.
        rounds: those in which the proxy is learned.
        replicates: how many independent estimates then correct it, at most 32.
        scenarios, paths: a replicate simulates so many scenarios, each on two sets of these paths.
        pools: a replicate measures the proxy on so many pools.
        pool, batch: the scenarios in a pool, and the most that are chosen from one.
        group: so many scenarios share their paths.
        martingale: whether the proxy reads the paths too, and is each path's control variate. It
            then learns from one path a scenario.
        width, knots: the network's trained units, and its fixed ones along each input.
        views: what the networks read: the `"state"`, the outer `"drivers"`, or one of each.
        derivatives: whether networks are tried on the payoff's derivatives too.
        aimed: whether pools are drawn toward the tail.
        turned: whether Sobol's first column goes along the paths' steepest direction.
        stretch: the paths' standard deviation along that direction.
        rolled: the calls that a run with a `start` was given, from which its sizes follow.
        probes, worth: the calls that tested the start's rows or found a fit's derivatives, and how
            many new rows would teach as much as the proxy has then learned.
    """

    levels: tuple[float, ...]
    rounds: tuple[Round, ...] = ()
    replicates: int = 0
    scenarios: int = 0
    paths: int = 0
    pools: int = 0
    pool: int = 0
    batch: int
    group: int
    martingale: bool
    width: int
    knots: int
    views: tuple[str, ...]
    derivatives: bool
    aimed: bool
    turned: bool
    stretch: float
    rolled: int = 0
    probes: int = 0
    worth: int = 0

    @property
    def training(self) -> int:
        """The calls of `inner` that the proxy is fitted to."""
        return self.probes + sum(BATCHES * each.scenarios * each.paths for each in self.rounds)

    @property
    def checking(self) -> int:
        """The calls of `inner` that then correct it."""
        return self.replicates * HALVES * self.scenarios * self.paths


class Printout(NamedTuple):
    """What a result shows. The first row is the header, and the first column names the rows."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


class ShowsFigures(eqx.Module):
    """A record that prints its `_figures`. While it has no values, it prints its shapes."""

    def _figures(self) -> Printout:
        raise NotImplementedError

    def _shown(self) -> Printout | None:
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or any(isinstance(x, jax.ShapeDtypeStruct) for x in leaves):
            return None
        try:
            return self._figures()
        except (TypeError, ValueError, IndexError):  # `tree.map` has put other things in its fields
            return None

    def __repr__(self) -> str:
        if (shown := self._shown()) is None:
            return eqx.tree_pformat(self)
        widths = [max(map(len, column)) for column in zip(*shown.rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in shown.rows]
        return "\n".join([shown.title, *lines, *shown.notes])

    def _repr_html_(self) -> str | None:
        if (shown := self._shown()) is None:
            return None

        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        header, *body = shown.rows
        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
        return (
            f"<table>{tagged('caption', [shown.title])}<thead><tr>{tagged('th', header)}</tr>"
            f"</thead><tbody>{rows}</tbody></table>{tagged('p', shown.notes)}"
        )


def with_error(value: ArrayLike, error: ArrayLike | None = None) -> str:
    """A figure to the second digit of its standard error, or a list of them after `vmap`."""
    value = np.asarray(value, float)
    errors = np.broadcast_to(np.nan if error is None else np.asarray(error, float), value.shape)
    if value.ndim:
        cells = list(map(with_error, value[:_MOST_LISTED], errors))
        return f"[{', '.join(cells + ['...'] * (len(value) > _MOST_LISTED))}]"
    figure, spread = float(value), float(errors)
    if not (0 < spread < math.inf and math.isfinite(figure)):
        form = ",.0f" if 1e5 <= abs(figure) < 1e15 else ",.6g"
        return format(figure, form) + f" ± {spread:g}" * (not math.isnan(spread))
    decimals = max(1 - math.floor(math.log10(max(spread, 1e-7 * abs(figure)))), 0)
    if decimals > 8 or spread < 10.0**-decimals:
        return f"{figure:,.7g} ± {spread:.2g}"
    return f"{figure:z,.{decimals}f} ± {spread:,.{decimals}f}"


def counted(count: ArrayLike) -> str:
    """A count, or after `vmap` the largest."""
    return f"{int(np.max(count)):,}"


def by_date(
    result: Any, columns: Mapping[str, str], times: Sequence[float] | None
) -> list[list[str]]:
    """A row for each date, and a column for each of the result's named figures that it has."""
    found = {name: x for name in columns if (x := getattr(result, name)) is not None}
    dates = np.shape(next(iter(found.values())))[-1]
    rows = [["Date" if times is None else "Years", *(columns[name] for name in found)]]
    for date in range(dates):
        if dates <= _MOST_DATES or min(date, dates - 1 - date) < _MOST_DATES // 2:
            pairs = ((x, result.standard_errors.get(name)) for name, x in found.items())
            cells = ([np.asarray(x)[..., date] for x in pair if x is not None] for pair in pairs)
            label = f"{date if times is None else times[date]:.4g}"
            rows.append([label, *(with_error(*cell) for cell in cells)])
        elif date == _MOST_DATES // 2:
            rows.append(["..."] * len(rows[0]))
    return rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Deferred:
    """A risk's field that is made when it is first read, so that no other use waits for it."""

    make: jax.tree_util.Partial

    @functools.cached_property
    def made(self) -> Any:
        # With arguments that have values, it is made at once even inside a caller's `jit`.
        with contextlib.nullcontext() if is_traced(self.make) else jax.core.eval_context():
            return self.make()


@saved_as("risk", among=RISK_KINDS)
class Risk(ShowsFigures, Judged):
    """An estimate of the distribution of `L = E[loss | state]`.

    Attributes:
        mean: `E[L]`, which is today's value if the outer measure is the pricing one.
        value_at_risk: the left quantile of `L` at `level`.
        expected_shortfall: the mean of `L` over its worst `1 - level` of scenarios.
        level: the probability below the tail, such as 0.99.
        evaluations: the calls of `inner` that were spent.
        interval: a 95% `(low, high)` for the expected shortfall, or None where the method
            cannot give an honest one.
        proxy: the fitted function, if any.
        conditional_value: the proxy's estimate of `L`, as a function of the outer drivers.
        losses: the estimate of `L` in each outer scenario, before any correction by fresh paths.
        likelihood_ratios: the weights of those scenarios, if they were importance-sampled.
        diagnostics: further figures, by name.
        standard_errors: a dictionary with the keys `"mean"`, `"value_at_risk"`,
            `"expected_shortfall"` and `"capital"`. They include the proxy's error. It is None where
            the method cannot see its own bias.
        levels: a dictionary from each level to its `Risk`, if several were asked for.
        verdicts: by name, whether each reason to doubt the result applies. An eager call warns of
            those that do. After `jit`, `concerns` gives the same sentences.
        plan: the sizes that `rmjax.estimate` ran with, for its `plan` argument.
        measures: by name, the further measures that were asked for. `standard_errors` has them too.
        today: today's value, if `rmjax.estimate` was given it. `standard_errors` then has it, and
            `"solvency_capital"`.
        state_value: the function behind `value`, or None where no proxy reads the state.
        rows: the calls of `inner` that a later `rmjax.estimate` can `start` from, if any were kept.
    """

    mean: Float[Array, ""]
    value_at_risk: Float[Array, ""]
    expected_shortfall: Float[Array, ""]
    level: float = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    interval: tuple[Float[Array, ""], Float[Array, ""]] | None = None
    proxy: Proxy | None = None
    conditional_value: Callable[[Float[Array, "*outer"]], Float[Array, ""]] | None = None
    losses: Float[Array, " outer"] | None = None
    likelihood_ratios: Float[Array, " outer"] | None = None
    diagnostics: dict[str, Any] = eqx.field(default_factory=dict)
    standard_errors: dict[str, Float[Array, ""]] | None = None
    levels: dict[float, "Risk"] = eqx.field(default_factory=dict)
    verdicts: dict[str, Bool[Array, ""]] = eqx.field(default_factory=dict)
    plan: Plan | None = None
    measures: dict[str, Float[Array, ""]] = eqx.field(default_factory=dict)
    today: Float[Array, ""] | None = None
    state_value: Callable[[PyTree], Float[Array, ""]] | None = None
    rows: KeptRows | None = None

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        return found.made if isinstance(found, Deferred) else found

    @property
    def capital(self) -> Float[Array, ""]:
        """The expected shortfall less the mean."""
        return self.expected_shortfall - self.mean

    @property
    def solvency_capital(self) -> Float[Array, ""] | None:
        """The value at risk less today's value, or None if that was not given."""
        return None if self.today is None else self.value_at_risk - self.today

    @property
    def value(self) -> Callable[[PyTree], Float[Array, ""]]:
        """`risk.value(state)` is the proxy's estimate of `L` at a state, as `outer` returns one.

        It runs under `jit`, `vmap` and `grad`. A state unlike those that the proxy was fitted to is
        an error, or NaN under `jit` and `vmap`. No fresh paths correct the value.
        """
        return self.state_value or _no_value

    def _concern(self, name: str) -> str:
        sentence = _SENTENCES.get(name, name)
        return sentence if isinstance(sentence, str) else sentence(self)

    def _figures(self) -> Printout:
        """A row for each figure, and a column for each level."""
        others = [risk for level, risk in self.levels.items() if level != self.level]
        columns = [self, *others]
        labels = {name: name.replace("_", " ").capitalize() for name in FIGURES}
        if self.today is not None:  # only one of the rows is then called a capital
            labels |= {"capital": "Shortfall less mean", **_OF_TODAY}
        labels |= {name: name for name in self.measures}
        rows = [["Level", *(f"{100 * risk.level:.10g}%" for risk in columns)]]
        rows += [
            [label, *(figure_text(x, name) for x in columns)] for name, label in labels.items()
        ]
        notes = []
        if self.interval is not None:
            low, high = map(with_error, self.interval)
            notes.append(f"The 95% interval of the expected shortfall is {low} to {high}.")
        if np.ndim(self.mean) == 0:  # after `vmap`, each verdict is a vector
            notes += self.concerns()
        errors = "± one standard error" if self.standard_errors else "without standard errors"
        return Printout(f"Risk from {counted(self.evaluations)} evaluations, {errors}", rows, notes)


def _no_value(state: PyTree) -> Float[Array, ""]:
    raise TypeError(
        "This risk has no proxy of the state. Use rmjax.estimate, regress_now, a method in stages,"
        " or regress_later with proxies.in_state."
    )


def figure_text(risk: Risk, name: str) -> str:
    """A figure with its standard error, or nothing if the risk lacks it."""
    value = risk.measures.get(name, getattr(risk, name) if name in (*FIGURES, *_OF_TODAY) else None)
    return "" if value is None else with_error(value, (risk.standard_errors or {}).get(name))


def define_verdict(name: str, sentence: Sentence) -> None:
    """Say what a verdict of a `Risk` means. Call this at the top level of the module that gives it.

    `with_verdicts(risk, name=applies)` then warns with the sentence, and `risk.concerns()` gives it
    after `jit` too. A sentence that quotes numbers is a function of the risk, which may carry them
    in its `diagnostics`.
    """
    _SENTENCES[name] = sentence


def _roughness(risk: Risk) -> str:
    shortfall = float(risk.expected_shortfall)
    # The floor keeps the share finite where the loss is certain, and the capital therefore zero.
    capital = max(abs(shortfall - float(risk.mean)) + 1e-4 * abs(shortfall), 1e-300)
    error = float((risk.standard_errors or {}).get("capital", 0))
    return (
        f"The capital's standard error is {error / capital:.0%} of it, so this answer is rough and"
        " the error itself uncertain. Raise the budget, or give seconds."
    )


_SENTENCES: dict[str, Sentence] = {
    "rough": _roughness,
    "derivatives_refused": lambda risk: (
        "The payoff's derivatives were not used:"
        f" {risk.diagnostics.get('objection') or 'the payoff jumps, or they cannot be had'}."
    ),
    "missed": "Some scenarios that the proxy called safe lie in the tail, so it has missed a corner"
    " of them. They are counted, but few were seen. Raise the budget, or give seconds.",
    "unseen": "Every loss that was drawn is the same, so nothing is known of any rarer one, and the"
    " standard errors are infinite. Raise the budget, or check that the payoff can vary.",
    "thin": "Few of the book's scenarios lie in the tail of this mix, so its figures are rough."
    " Raise the budget, or estimate the mix by itself with book.as_problem(weights).",
    "unconfirmed": "The interval of the expected shortfall is wider than the capital, so the"
    " estimate is not confirmed: its standard error holds only if the proxy has found the whole"
    " tail. Spend more evaluations, or use a better proxy.",
    "few_in_tail": lambda risk: (
        f"The tail's effective sample size is only {risk.diagnostics['tail_effective_size']:.1f},"
        " so the estimate is noisy. Use more scenarios, or a shift that points at the tail."
    ),
}


class Estimator(Protocol):
    """Any function `(key, problem) -> Risk`, such as the one that `rmjax.nested(...)` returns."""

    def __call__(self, key: PRNGKeyArray, problem: Problem, /) -> Risk: ...


def outline(estimator: Estimator, key: PRNGKeyArray, problem: Problem) -> Risk | None:
    """What an estimator would return, with shapes for arrays; None if JAX cannot trace it.

    Nothing is computed, so a transformation can learn its level, or what it lacks, at no cost.
    """
    if isinstance(problem.inner, Batched):
        problem = replace(problem, inner=jax.tree_util.Partial(lambda state, z: jnp.sum(z)))
    with held_warnings(Warning):
        try:
            return eqx.filter_eval_shape(lambda key: estimator(key, problem), key)
        except Exception:  # whatever is really wrong is raised again when it runs
            return None


def require_proxy(estimator: Estimator, key: PRNGKeyArray, problem: Problem, name: str) -> None:
    found = outline(estimator, key, problem)
    if isinstance(found, Risk) and found.conditional_value is None:
        raise TypeError(f"{name} needs an estimator that fits a proxy, such as regress_later.")


def summarise(
    losses: Float[Array, " outer"],
    ratios: Float[Array, " outer"] | None,
    level: float,
    *,
    mean: Float[Array, ""] | None = None,
    **fields: Any,
) -> Risk:
    """The `Risk` of conditional values, one per outer scenario."""
    valid = require_finite(losses, "The conditional values", NON_FINITE_ADVICE)
    var, es = tail_measures(losses, level, likelihood_ratios=ratios)
    mean = poison(valid, average(losses, ratios) if mean is None else mean)
    risk = Risk(mean, var, es, level, losses=losses, likelihood_ratios=ratios, **fields)
    if ratios is None:
        return risk
    size = effective_size(losses, ratios, var)
    risk = replace(risk, diagnostics=risk.diagnostics | {"tail_effective_size": size})
    return with_verdicts(risk, few_in_tail=on_host(size) < _FEW_SCENARIOS)


@jax.jit
def effective_size(losses: Array, ratios: Array, var: Array) -> Float[Array, ""]:
    """Kish's effective sample size of the scenarios from the value at risk up."""
    tail = jnp.where(losses >= var, ratios, 0)
    return jnp.sum(tail) ** 2 / jnp.sum(tail**2)
