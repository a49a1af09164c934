"""The best of several fits, as a fit."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import take_rows
from ..._internal._checks import is_traced, require, require_count
from ..._internal._keys import standard_key
from ..._internal._steps import step
from ...core._proxy import Abilities, DescribedFit, Fit, OneOf, Proxy, abilities_of, require_fit
from ...core._sample import Sample, with_effort
from .._fit import fitted
from .._holdout import TRIAL_EFFORT, TRIAL_ROWS, Score, Trial, finite_or_inf, least_error, try_fit
from ._objectives import downweight_outliers
from ._state import InState, state_view

_NOISE_SHARE = 0.25  # how much the inner noise that a proxy leaves counts, beside its value's error


class Selection(NamedTuple):
    """A fit's proxy, with an account of its choice among candidates if it made one.

    Attributes:
        proxy: the best. Under `jit` it is a `OneOf`, whose form does not depend on the choice.
        shown: the best of those that read the sample's own inputs, and not its state.
        best, errors: the best one's place among the `names`, and each one's held-out error.
    """

    proxy: Proxy
    shown: Proxy
    names: tuple[str, ...] = ()
    best: Int[Array, ""] | int = 0
    errors: Float[Array, " candidates"] | None = None


@dataclasses.dataclass(frozen=True)
class _ChoosingFit(DescribedFit):
    select: Callable[[PRNGKeyArray, Sample], Selection] = dataclasses.field(repr=False)


def selected(fit: Fit, key: PRNGKeyArray, sample: Sample) -> Selection:
    """Run any fit. If it is a `best_of`, the result also tells how it chose."""
    if isinstance(fit, _ChoosingFit):
        return fit.select(key, sample)
    proxy = fit(key, sample)
    return Selection(proxy, proxy)


def best_of(
    *fits: Fit | Mapping[str, Fit],
    holdout: float = 0.25,
    folds: int | None = None,
    trial_rows: int = TRIAL_ROWS,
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
    trial_rows = require_count(trial_rows, "trial_rows", 2)
    if folds is not None:
        folds = require_count(folds, "folds", 2)

    def try_all(key: PRNGKeyArray, sample: Sample, names: tuple[str, ...]) -> list[Trial]:
        rows = require_count(len(sample.y), "The number of rows, to choose among fits,", 4)
        places = np.arange(min(rows, (folds or 2) * trial_rows))
        cut = min(max(round(rows * (1 - holdout)), 2), rows - 1, trial_rows)
        parts = np.array_split(places, min(folds, rows)) if folds else [places[cut:]]
        sample = take_rows(sample, take_rows(_permutation(standard_key(key), rows), places))
        sample = with_effort(sample, TRIAL_EFFORT)
        # Of a problem's rows, those with extreme losses would decide the choice by chance.
        weights = None if sample.origin.known is None else downweight_outliers(sample).weights
        return [
            try_fit(key, named[name], sample, parts, trial_rows, slopes=slopes, weights=weights)
            for name in names
        ]

    def select(key: PRNGKeyArray, sample: Sample) -> Selection:
        names = _candidates(named, sample)
        final_fits = [functools.partial(fitted, named[name], key, sample) for name in names]
        if len(names) == 1:
            proxy = final_fits[0]()
            return Selection(proxy, proxy, names)
        trials = try_all(key, sample, names)
        best, errors = _ranked([trial.score for trial in trials], handicap)
        proxy = _picked(best, final_fits)
        shown = _shown(proxy, [trial.proxy for trial in trials], errors)
        return Selection(proxy, shown, names, best, errors)

    abilities = _joint_abilities([abilities_of(fit) for fit in named.values()])
    return _ChoosingFit(abilities, lambda key, sample: select(key, sample).proxy, select)


def _joint_abilities(each: list[Abilities]) -> Abilities:
    joint = Abilities(
        "proxies.best_of",
        closed_form=all(one.closed_form for one in each),
        many_outputs=all(one.many_outputs for one in each),
        most_rows=min((one.most_rows for one in each if one.most_rows), default=None),
    )
    if any(one.uses_derivatives for one in each):
        joint = joint._replace(derivatives="when given")
    elif all(one.derivatives == "when asked" for one in each):
        joint = joint._replace(derivatives="when asked")
    if all(one.inputs == "state" for one in each):
        return joint._replace(inputs="state")
    return joint._replace(inputs="either" if any(one.reads_state for one in each) else "any")


def _candidates(fits: dict[str, Fit], sample: Sample) -> tuple[str, ...]:
    """The fits that the sample can serve. If there are none, the first will say what it lacks."""
    served = {}
    for name, fit in fits.items():
        abilities = abilities_of(fit)
        rows = state_view(sample) if abilities.inputs == "state" else sample
        if rows is not None and (abilities.derivatives != "always" or rows.dydx is not None):
            served[name] = abilities
    if sample.origin.plain:  # a fit in the state would only repeat the one on the drivers
        served = {name: x for name, x in served.items() if x.inputs != "state"} or served
    return tuple(served) or tuple(fits)[:1]


@step
def _permutation(key: PRNGKeyArray, rows: int) -> Int[Array, " rows"]:
    return jax.random.permutation(key, rows)


@step
def _ranked(scores: list[Score], handicap: float) -> tuple[Int[Array, ""], Float[Array, " fits"]]:
    """The best fit's place, and each one's error in the labels' units."""
    errors, units, misses, conditional = jax.tree.map(lambda *parts: jnp.stack(parts), *scores)
    if conditional is not None:
        # The best proxy's martingale takes most of the inner noise out of the labels. What is left
        # is the same for all, so errors against those labels differ as the conditional values' do.
        martingale = (misses - conditional)[jnp.argmin(errors)]
        own = finite_or_inf(jnp.sum((conditional + martingale[None]) ** 2, axis=(1, 2)))
        errors = finite_or_inf(jnp.sqrt(own - jnp.min(own) + _NOISE_SHARE * errors**2))
    later = jnp.arange(len(errors)) > jnp.argmax(jnp.isfinite(errors))
    return jnp.asarray(least_error(jnp.where(later, handicap, 1) * errors)), errors * units


def _picked(index: Int[Array, ""], options: Sequence[Callable[[], Proxy]]) -> Proxy:
    """The option at an index. Under `jit`, the others are not run, and their proxies hold zeros."""
    if not is_traced(index):
        return options[int(index)]()

    def option(place: int) -> Proxy:
        shapes = jax.eval_shape(options[place])
        return jax.lax.cond(
            index == place, options[place], lambda: jax.tree.map(jnp.zeros_like, shapes)
        )

    return OneOf(tuple(map(option, range(len(options)))), index)


def _shown(winner: Proxy, tried: list[Proxy], errors: Float[Array, " fits"]) -> Proxy:
    """The winner, or if that may read the state, the best of the trials' proxies that do not."""
    own = np.flatnonzero([not isinstance(proxy, InState) for proxy in tried])
    if len(own) in (0, len(tried)) or not isinstance(winner, InState | OneOf):
        return winner
    return _picked(jnp.argmin(errors[own]), [functools.partial(tried.__getitem__, k) for k in own])
