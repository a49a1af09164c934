"""The choice among fits, by their errors on rows that they have not seen."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import matmul, taken
from ..._internal._checks import held_warnings, is_traced, require, require_count
from ..._internal._keys import standard_key
from ..._internal._steps import step
from ...core._proxy import Abilities, DescribedFit, Fit, OneOf, Proxy, abilities_of, require_fit
from ...core._sample import Sample, probabilities, take_rows, with_effort
from .._fit import fitted, predict, predict_slopes
from .._standard import mean_of, moments, reciprocal
from ._objectives import downweight_outliers
from ._state import InState, state_view

TRIAL_EFFORT = 0.25
_NOISE_SHARE = 0.25  # how much the inner noise that a proxy leaves counts, beside its value's error


class Selection(NamedTuple):
    """The result of a fit that chooses among candidates.

    Attributes:
        proxy: the best. It may be a `OneOf`, whose form does not depend on the choice.
        shown: the best of those that read the sample's own inputs, and not its state.
        best, errors: the best one's place among the `names`, and each one's held-out error.
    """

    proxy: Any
    shown: Any
    names: tuple[str, ...] = ()
    best: Int[Array, ""] | int = 0
    errors: Float[Array, " candidates"] | None = None
    used_derivatives: Any = None

    @property
    def winner(self) -> Any:
        """The best proxy as itself, where the choice is known."""
        known = isinstance(self.proxy, OneOf) and not is_traced(self.proxy.index)
        return self.proxy.options[int(self.proxy.index)] if known else self.proxy


@dataclasses.dataclass(frozen=True)
class ChoosingFit(DescribedFit):
    """A fit that chooses among candidates. `select` runs it, with an account of the choice."""

    select: Callable[[PRNGKeyArray, Sample], Selection] = dataclasses.field(repr=False)


def selected(fit: Fit, key: PRNGKeyArray, sample: Sample) -> Selection:
    """The result of any fit, with its choice among candidates if it makes one."""
    if isinstance(fit, ChoosingFit) and sample.y.ndim == 1:
        return fit.select(key, sample)
    return Selection(proxy := fit(key, sample), proxy)


class Choice(NamedTuple):
    """The winner's place, each fit's root mean square error, and by name its last trial proxy."""

    names: tuple[str, ...]
    best: Int[Array, ""] | int
    errors: Float[Array, " fits"] | None
    trials: dict[str, Proxy]


@dataclasses.dataclass(frozen=True)
class BestOf:
    fits: dict[str, Fit]
    holdout: float = 0.25
    folds: int | None = None
    trial_rows: int = 16_384
    handicap: float = 1.0
    slopes: bool = False

    def select(self, key: PRNGKeyArray, sample: Sample) -> Selection:
        names, index, errors, trials = self.choose(key, sample)

        proxy = _picked(
            index, [functools.partial(fitted, self.fits[x], key, sample) for x in names]
        )
        own = np.flatnonzero([not isinstance(x, InState) for x in trials.values()])
        if len(own) in (0, len(names)) or (not is_traced(index) and index in own):
            return Selection(proxy, proxy, names, index, errors)
        best = jnp.argmin(errors[own])  # type: ignore[index]
        shown = _picked(best, [functools.partial(trials.get, names[i]) for i in own])
        return Selection(proxy, shown, names, index, errors)

    def choose(self, key: PRNGKeyArray, sample: Sample) -> Choice:
        """Try each fit that the sample can serve. With only one, nothing is tried."""
        fits = {name: fit for name, fit in self.fits.items() if _can_serve(sample, fit)}
        if sample.origin.plain:  # a fit in the state would repeat the one on the drivers
            fits = {name: x for name, x in fits.items() if not _reads_state(x)} or fits
        if len(fits) <= 1:
            return Choice(tuple(fits or self.fits)[:1], 0, None, {})
        rows = require_count(len(sample.y), "The number of rows, to choose among fits,", 4)
        order, places = _shuffled(standard_key(key), rows), np.arange(rows)
        cut = min(max(round(rows * (1 - self.holdout)), 2), rows - 1, self.trial_rows)
        parts = np.array_split(places, min(self.folds, rows)) if self.folds else [places[cut:]]
        # Of a problem's rows, those with extreme losses would decide the choice by chance.
        judged = sample if sample.origin.known is None else downweight_outliers(sample)
        squares, trials = [], {}
        with held_warnings():  # held-out rows judge the trials better than their reports
            for part in parts:
                others = taken(order, np.setdiff1d(places, part)[: self.trial_rows])
                seen = with_effort(take_rows(sample, _sorted(others)), TRIAL_EFFORT)
                trials = {name: fitted(fit, key, seen) for name, fit in fits.items()}
                held = take_rows(judged, taken(order, part[: self.trial_rows]))
                squares.append(_errors(list(trials.values()), held, sample.y, self.slopes))
        return Choice(tuple(fits), *_least(squares, sample.y, self.handicap), trials)


def best_of(
    *fits: Fit | Mapping[str, Fit],
    holdout: float = 0.25,
    folds: int | None = None,
    trial_rows: int = 16_384,
    handicap: float = 1.0,
    slopes: bool = False,
) -> Fit:
    """Try several fits on part of the rows, and fit the one that best predicts the rest to all.

    Fits that need derivatives or states that the sample lacks are passed over. On a sample from
    `rmjax.sampler`, the error that counts most is that of the conditional value, in the scenarios
    that the sample emphasises. `rmjax.regress` reports the winner and all the errors.
    Under `jit`, the result holds a proxy for each fit, and the index of the one that it evaluates.

    Args:
        fits: the candidates, or a dictionary of them by name. The first wins a tie.
        holdout: the share of rows that the trials do not see.
        folds: use this many folds of cross-validation instead, which suits few rows.
        trial_rows: the most rows that a trial is fitted to.
        handicap: how many times smaller than the first fit's another's error must be.
        slopes: count the errors in derivatives too, each relative to its own size.

    >>> import jax, rmjax
    >>> from rmjax import proxies
    >>> fit = proxies.best_of(proxies.polynomial(degree=1), proxies.polynomial(degree=2))
    >>> fit(jax.random.key(0), rmjax.Sample(range(12), [x**2 for x in range(12)])).degree
    2
    """
    named: dict[str, Fit] = {}
    for entry in fits:
        own = entry if isinstance(entry, Mapping) else {abilities_of(entry).name: entry}
        for name, fit in own.items():
            require_fit(fit)
            named[f"{name} {len(named) + 1}" if name in named else name] = fit
    require(bool(named), "best_of needs at least one fit.")
    require(0 < holdout < 1, f"holdout must be a share strictly between 0 and 1; got {holdout}.")
    require(handicap >= 1, f"handicap must be at least 1; got {handicap}.")
    if folds is not None:
        require_count(folds, "folds", 2)
    choice = BestOf(
        named, holdout, folds, require_count(trial_rows, "trial_rows", 2), handicap, slopes
    )
    abilities = _joint_abilities([abilities_of(fit) for fit in named.values()])
    return ChoosingFit(abilities, lambda key, rows: choice.select(key, rows).winner, choice.select)


def _joint_abilities(each: list[Abilities]) -> Abilities:
    joint = Abilities("proxies.best_of", all(one.closed_form for one in each))
    joint = joint._replace(many_outputs=all(one.many_outputs for one in each))
    if any(one.uses_derivatives for one in each):
        joint = joint._replace(derivatives="when given")
    elif any(one.derivatives == "never" for one in each):
        joint = joint._replace(derivatives="never")
    if all(one.inputs == "state" for one in each):
        return joint._replace(inputs="state")
    return joint._replace(inputs="either" if any(one.reads_state for one in each) else "any")


def _reads_state(fit: Fit) -> bool:
    return abilities_of(fit).inputs == "state"


def _can_serve(sample: Sample, fit: Fit) -> bool:
    view = state_view(sample) if _reads_state(fit) else sample
    needs = abilities_of(fit).derivatives == "always"
    return view is not None and not (needs and view.dydx is None)


def least_error(errors: Float[Array, " fits"], unit: Array, handicap: float) -> Int[Array, ""]:
    """The best fit. Errors that differ only by rounding are equal, and then the earliest wins."""
    later = jnp.arange(len(errors)) > jnp.argmax(jnp.isfinite(errors))
    marked = jnp.hypot(errors, 3e-5 * unit) * jnp.where(later, handicap, 1)
    return jnp.argmax(marked <= jnp.min(marked) * (1 + 1e-3))


def conditional_errors(
    misses: Float[Array, "fits n"], mean_misses: Float[Array, "fits n"], p: Float[Array, " n"]
) -> Float[Array, " fits"]:
    """Mean squared errors, from each proxy and its conditional value less the labels.

    The best proxy's martingale takes most of the inner noise out of the labels. What is left is the
    same for all, so errors against those labels differ as the conditional values' errors do.
    """
    errors = _finite(matmul(misses**2, p))
    martingale = (misses - mean_misses)[jnp.argmin(errors)]
    own = _finite(matmul((mean_misses + martingale[None]) ** 2, p))
    return _finite(own - jnp.min(own) + _NOISE_SHARE * errors)


def _picked(index: Any, options: list[Callable[[], Any]]) -> Any:
    """The option at an index. If that is traced, the others are zeros in the shape of a proxy."""
    if not is_traced(index):
        return options[int(index)]()

    def option(place: int) -> Any:
        shapes = jax.eval_shape(options[place])
        return jax.lax.cond(
            index == place, options[place], lambda: jax.tree.map(jnp.zeros_like, shapes)
        )

    return OneOf(tuple(map(option, range(len(options)))), index)


def _errors(
    proxies: list[Proxy], held: Sample, labels: Array, slopes: bool
) -> Float[Array, " fits"]:
    views = [state_view(held) or held if isinstance(proxy, InState) else held for proxy in proxies]
    pairs = list(zip(proxies, views, strict=True))
    values, means, gradients = [predict(proxy, view.x) for proxy, view in pairs], None, None
    if slopes and held.dydx is not None:
        gradients = [(predict_slopes(proxy, view.x), view.dydx) for proxy, view in pairs]
    if (held.origin.known or np.inf) < held.x.shape[1]:
        means = [predict(proxy, taken(x.x, np.s_[:, : x.origin.known])) for proxy, x in pairs]
    return _squared_errors(values, means, gradients, held, labels)


@step
def _squared_errors(values: Any, means: Any, gradients: Any, held: Sample, labels: Array) -> Array:
    """In units of the variance of all the `labels`."""
    p, unit = probabilities(held), reciprocal(_spread(labels))

    def squares(misses: Array) -> Array:
        return matmul(p, (unit * misses).reshape(len(p), -1) ** 2)

    if means is not None and held.y.ndim == 1:
        misses, mean_misses = ((jnp.stack(x) - held.y[None]) * unit for x in (values, means))
        return conditional_errors(misses, mean_misses, p)
    errors = jnp.stack([jnp.mean(squares(value - held.y)) for value in values])
    if gradients is not None and held.dydx is not None:
        variance = jnp.mean(squares(held.y - mean_of(held.y, p)[None]))
        scales = variance * reciprocal(squares(held.dydx))
        errors += jnp.stack([matmul(squares(own - dydx), scales) for own, dydx in gradients])
    return errors


@step
def _least(squares: list[Array], labels: Array, handicap: float) -> tuple[Array, Array]:
    errors = jnp.sqrt(_finite(jnp.mean(jnp.stack(squares), axis=0)))
    return least_error(errors, jnp.ones_like(errors[0]), handicap), errors * _spread(labels)


def _spread(labels: Array) -> Float[Array, ""]:
    spread = moments(labels.ravel(), jnp.full(labels.size, 1 / labels.size, labels.dtype))[1]
    return jnp.where(spread > 0, spread, 1)


def _finite(errors: Array) -> Array:
    return jnp.where(jnp.isnan(errors), jnp.inf, errors)


@step
def _shuffled(key: PRNGKeyArray, rows: int) -> Int[Array, " rows"]:
    return jax.random.permutation(key, rows)


@step
def _sorted(index: Int[Array, " n"]) -> Int[Array, " n"]:
    return jnp.sort(index)
