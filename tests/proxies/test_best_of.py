"""The choice among fits. Most candidates here ignore their rows, so that their errors are known."""

import jax
import numpy as np
import pytest

import rmjax
from rmjax import proxies

X = np.linspace(-1, 1, 24)


def line(offset, slope=1.0):
    """A fit whose proxy has these parameters, which are arrays so that all share compiled code."""
    parameters = jax.device_put(np.array([offset, slope], np.float32))
    return lambda key, sample: lambda x: parameters[0] + parameters[1] * x[0]


def chosen(key, *fits, weights=None, y=X, **options):
    """The offset of the line that wins on the labels `y = x`."""
    sample = rmjax.Sample(X, y, np.ones_like(X), weights)
    proxy = proxies.best_of(*fits, folds=2, **options)(key, sample)
    return round(float(rmjax.batch_map(proxy, np.zeros(1))[0]), 3)


def test_the_least_error_wins_and_a_tie_goes_to_the_first(key):
    assert chosen(key, line(np.nan), line(0.3), line(0.2)) == 0.2
    assert chosen(key, line(0.4), line(-0.3), line(0.3)) == -0.3


def test_a_handicap_favours_the_first_fit(key):
    fits = line(0.3), line(0.2), line(1)
    assert chosen(key, *fits, handicap=1.6) == 0.3
    assert chosen(key, *fits, handicap=1.4) == 0.2


def test_errors_in_derivatives_count_when_asked(key):
    # In deviations of the labels, the first errs by 0.083; the second by 0.07, and 0.07 in slope.
    fits = line(0.05), line(0, 1.07), line(1)
    assert chosen(key, *fits) == 0
    assert chosen(key, *fits, slopes=True) == 0.05


def test_rows_without_weight_do_not_count(key):
    weights = 1.0 * (np.arange(24) % 3 == 0)
    fits = line(1), line(0.1), line(2)
    assert chosen(key, *fits, y=X + 1 - weights, weights=weights) == 0.1


@pytest.mark.parametrize(
    ("options", "sizes"), [({"folds": 2}, [12, 12]), ({}, [18]), ({"trial_rows": 12}, [12])]
)
def test_trials_see_part_of_the_rows_and_the_winner_all(key, options, sizes):
    seen = []

    def spy(key, sample):
        seen.append(len(np.unique(np.asarray(sample.y))))
        return line(0)(key, sample)

    proxies.best_of(spy, line(1), line(2), **options)(key, rmjax.Sample(X, X))
    assert seen == [*sizes, 24]


def test_a_fit_in_the_state_is_exact_beyond_a_knock_out(key):
    x = np.linspace(-1, 1, 200)
    line = proxies.in_state(proxies.polynomial(degree=1))
    proxy = line(key, rmjax.Sample(x, np.where(x > 0.5, 0, 2 + x)))
    assert rmjax.batch_map(proxy, np.array([0.45, 0.55])) == pytest.approx([2.45, 0], abs=1e-4)
