"""Every fit with every estimator, on a problem whose `L` is normal."""

import inspect

import equinox as eqx
import jax.numpy as jnp
import pytest
from scipy import stats

import rmjax
from rmjax import proxies

PROBLEM = rmjax.Problem(lambda z: z, lambda s, z: 3 + s[0] + 0.1 * z[0], (1,), (1,))
SHORTFALL = 3 + stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
ROWS, LINE = 256, proxies.polynomial(degree=1)
SMALL = {"hidden": (8,), "epochs": 60, "learning_rate": 0.03, "batch_size": 32, "dropout": 0}
FITS = {
    "adaptive_polynomial": proxies.adaptive_polynomial(),
    "additive": proxies.additive(),
    "best_network": proxies.best_network(width=4),
    "best_of": proxies.best_of(LINE, proxies.polynomial(degree=2)),
    "differential": proxies.differential(LINE),
    "differential_pca": proxies.differential_pca(LINE),
    "edge_control": proxies.edge_control(LINE, lambda x: 3 + x[0] + 0.1 * jnp.sum(x[1:])),
    "emulator": proxies.emulator(),
    "fnn": proxies.fnn(**SMALL),
    "gaussian_process": proxies.gaussian_process(),
    "idw": proxies.idw(),
    "in_state": proxies.in_state(LINE),
    "kernel_network": proxies.kernel_network(learning_rate=30),
    "kernel_ridge": proxies.kernel_ridge(),
    "kriging": proxies.kriging(),
    "lasso": proxies.lasso(degree=2),
    "ldr": proxies.ldr(rank=1, degree=1),
    "lstm": proxies.lstm(units=(4,), **SMALL),
    "mlp": proxies.mlp(**SMALL),
    "network": proxies.network(lambda key, inputs: eqx.nn.Linear(inputs, 1, key=key)),
    "pca": proxies.pca(LINE),
    "polynomial": LINE,
    "rbf": proxies.rbf(),
    "relu": proxies.relu(width=4),
    "rnn": proxies.rnn(units=(4,), **SMALL),
    "robust": proxies.robust(LINE),
    "smooth_network": proxies.smooth_network(width=4),
    "wide_and_deep": proxies.wide_and_deep(LINE, wide="linear"),
}
STATES = rmjax.sampler(inputs="state", derivatives=True)
SIZES = {"outer": ROWS, "level": 0.9}
ESTIMATORS = {
    "regress": lambda fit: rmjax.regress(fit, STATES, samples=ROWS, **SIZES),
    "regress_now": lambda fit: rmjax.regress_now(fit, samples=ROWS, **SIZES),
    "regress_later": lambda fit: rmjax.regress_later(fit, samples=ROWS, **SIZES),
    "single_stage": lambda fit: rmjax.single_stage(fit, pilot=1, **SIZES),
    "two_stage": lambda fit: rmjax.two_stage(fit, pilot=1, inner=10, **SIZES),
}
NO_CLOSED_FORM = {
    "adaptive_polynomial",
    "emulator",
    "fnn",
    "gaussian_process",
    "idw",
    "kernel_network",
    "kernel_ridge",
    "kriging",
    "lstm",
    "mlp",
    "network",
    "rbf",
    "rnn",
}


def test_the_lists_are_complete():
    factories = {
        name
        for name in proxies.__all__
        if inspect.signature(getattr(proxies, name)).return_annotation is rmjax.Fit
    }
    assert set(FITS) == factories
    functions = {name: getattr(rmjax, name) for name in rmjax.__all__}
    assert set(ESTIMATORS) == {
        name
        for name, x in functions.items()
        if inspect.isfunction(x)
        and "fit" in inspect.signature(x).parameters
        and inspect.signature(x).return_annotation is rmjax.Estimator
    }


@pytest.mark.parametrize("fit", FITS)
def test_a_fit_knows_whether_it_can_learn_derivatives(fit):
    learning = {"additive", "best_network", "ldr", "mlp", "polynomial", "relu", "smooth_network"}
    learning.add("network")
    wrapping = inspect.signature(getattr(proxies, fit)).parameters.keys() & {"fit", "fits", "deep"}
    assert (FITS[fit].abilities.derivatives == "never") == (fit not in learning and not wrapping)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("fit", FITS)
def test_a_pair_works_or_refuses_clearly(key, fit, estimator):
    if estimator == "regress_later" and fit in NO_CLOSED_FORM:
        with pytest.raises(TypeError, match=f"proxies.{fit} has no closed-form.*regress_now"):
            ESTIMATORS[estimator](FITS[fit])
    else:
        risk = ESTIMATORS[estimator](FITS[fit])(key, PROBLEM)
        # The shortfall of this many normal scenarios has a standard error of 0.12.
        assert abs(risk.expected_shortfall - SHORTFALL) < 4 * 0.12
