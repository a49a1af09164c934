"""Every transformation on every other's result, and on a user's plain function.

A pair gives the right answer and counts its cost, or refuses before the payoff is called.
"""

import inspect
import itertools
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import proxies
from rmjax.core._problem import require_problem
from rmjax.estimators.engine._plan import plan_for_calls
from rmjax.estimators.transforms._within_budget import size_for

LEVEL, ROWS = 0.9, 256
PROBLEM = rmjax.Problem(lambda z: 1 + 2 * z[0], lambda s, z: s + 0.1 * z[0], 1, 1)
SHORTFALL = 1 + 2 * stats.norm.pdf(stats.norm.ppf(LEVEL)) / (1 - LEVEL)
LINE, SIZES = proxies.polynomial(degree=1), {"level": LEVEL, "outer": 2**12}
STATES = rmjax.sampler(inputs="state", derivatives=True)
DRIVERS = rmjax.sampler(derivatives=True)
# A line through this many labels of the state is least sure in the tail, 1.75 deviations out.
# The Sobol scenarios that it is measured on add less than that again.
ERROR = 2 * 0.1 * np.hypot(1, 1.75) / ROWS**0.5


def plain(function):
    """A user's own transformation, which shows nothing of what it wraps."""
    return lambda *arguments: function(*arguments)


def own_problem(problem):
    shapes = problem.outer_shape, problem.inner_shape
    return rmjax.Problem(
        problem.outer, lambda s, z: problem.inner(s, -z), *shapes, cost=problem.cost
    )


def own_sampler(key, problem, n):
    first, second = jax.random.split(key)
    return rmjax.inner_sample(second, problem, rmjax.scenarios(first, problem, n), inner=1)


def own_fit(key, sample):
    x = np.column_stack([sample.x, np.ones(len(sample.y))])
    roots = np.sqrt(np.ones(len(x)) if sample.weights is None else np.asarray(sample.weights))
    line = np.linalg.lstsq(roots[:, None] * x, roots * np.asarray(sample.y))[0]
    return lambda x: jnp.sum(line[:-1] * x) + line[-1]


def own_estimator(key, problem):
    keys = jax.random.split(key, 3)
    sample = STATES(keys[0], problem, ROWS)
    return rmjax.measure(keys[2], problem, LINE(keys[1], sample), inputs="state", **SIZES)


PROBLEMS = {
    "antithetic": rmjax.antithetic,
    "averaged": lambda problem: rmjax.averaged(problem, 2),
    "tilt": lambda problem: rmjax.tilt(problem, [1.0]),
    "widened": lambda problem: rmjax.widened(problem, 1.5),
    "plain": own_problem,
}
SAMPLERS = {
    "checked_derivatives": rmjax.checked_derivatives,
    "from_pool": lambda rows: rmjax.from_pool(rows, lambda z: z[0], level=LEVEL),
    "stretched": rmjax.stretched,
    "tail_focused": lambda rows: rmjax.tail_focused(rows, LINE, level=LEVEL, pilot=0.5),
    "plain": plain,
}
FITS = {
    "best_of": lambda fit: proxies.best_of(fit, proxies.polynomial(degree=0), holdout=0.5),
    "differential": proxies.differential,
    "differential_pca": proxies.differential_pca,
    "edge_control": lambda fit: proxies.edge_control(fit, lambda state: state[0]),
    "in_state": proxies.in_state,
    "pca": proxies.pca,
    "robust": proxies.robust,
    "wide_and_deep": lambda fit: proxies.wide_and_deep(fit, wide="linear"),
    "plain": plain,
}
ESTIMATORS = {
    "importance_sampled": lambda e: rmjax.importance_sampled(e, pilot=own_estimator, level=LEVEL),
    "repeat": lambda e: rmjax.repeat(e, 2),
    "to_tolerance": lambda e: rmjax.to_tolerance(lambda _: e, tolerance=0.5, budget=10**5),
    "with_gradient": rmjax.with_gradient,
    "with_interval": lambda e: rmjax.with_interval(e, samples=ROWS),
    "plain": plain,
}


def pairs(transformations):
    return pytest.mark.parametrize(
        ("outer", "inner"), list(itertools.product(transformations, repeat=2))
    )


def assert_right(risk, evaluations):
    assert risk.expected_shortfall == pytest.approx(SHORTFALL, abs=4 * ERROR)
    assert risk.evaluations == evaluations


def assert_refused(key, make_estimator, cause):
    calls = []

    def payoff(state, z):
        jax.debug.callback(lambda: calls.append(None))
        return state + z[0]

    with pytest.raises((TypeError, ValueError), match=cause):
        make_estimator()(key, rmjax.Problem(PROBLEM.outer, payoff, 1, 1))
    jax.effects_barrier()
    assert calls == []


def test_the_lists_are_complete():
    shapes = {
        rmjax.Problem: PROBLEMS,
        rmjax.Sampler: SAMPLERS,
        rmjax.Fit: FITS,
        rmjax.Estimator: [*ESTIMATORS, "within_budget"],  # it takes a function of a size
    }
    found = {shape: {"plain"} for shape in shapes}
    public = {name: getattr(module, name) for module in (rmjax, proxies) for name in module.__all__}
    for name, function in public.items():
        if inspect.isfunction(function):
            signature = inspect.signature(function)
            result = signature.return_annotation
            for first in list(signature.parameters.values())[:1]:
                takes = first.annotation, *typing.get_args(first.annotation)
                if any(result is shape for shape in shapes) and result in takes:
                    found[result].add(name)
    assert found == {shape: set(names) for shape, names in shapes.items()}


@pairs(PROBLEMS)
def test_problems(key, outer, inner):
    problem = PROBLEMS[outer](PROBLEMS[inner](PROBLEM))
    cost = 2 ** sum(name in ("antithetic", "averaged") for name in (outer, inner))
    assert_right(rmjax.regress(LINE, STATES, samples=ROWS, **SIZES)(key, problem), cost * ROWS)


@pytest.mark.parametrize("start", [DRIVERS, own_sampler], ids=["ours", "own"])
@pairs(SAMPLERS)
def test_samplers(key, outer, inner, start):
    def estimator():
        return rmjax.regress(LINE, SAMPLERS[outer](SAMPLERS[inner](start)), samples=ROWS, **SIZES)

    assert_right(estimator()(key, PROBLEM), ROWS)


def test_derivatives_to_the_state_stay_where_the_outer_function_has_none(key):
    def outer(z):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, z[0])

    problem = rmjax.Problem(outer, PROBLEM.inner, 1, 1)
    with pytest.raises(ValueError, match="cannot differentiate"):
        DRIVERS(key, problem, ROWS)
    sample = rmjax.checked_derivatives(DRIVERS)(key, problem, ROWS)
    assert sample.dydx is None
    assert "outer function" in sample.origin.objection
    np.testing.assert_allclose(sample.in_state.dydx, np.tile([1, 0.1], (ROWS, 1)))


@pytest.mark.parametrize("inner", ["from_pool", "tail_focused"])
def test_a_pool_within_a_pool_keeps_the_problems_law(key, inner):
    sample = SAMPLERS["from_pool"](SAMPLERS[inner](DRIVERS))(key, PROBLEM, 4_096)
    mean, error = rmjax.mean_and_error(sample.weights * (sample.x[:, 0] > 0.5))
    assert abs(mean - stats.norm.sf(0.5)) < 4 * error


@pytest.mark.parametrize("between", sorted(SAMPLERS.keys() - {"plain"}))
def test_drivers_are_not_drawn_for_a_fit_without_a_closed_form(key, between):
    rows, fit = SAMPLERS[between](DRIVERS), proxies.robust(proxies.kriging())
    assert_refused(key, lambda: rmjax.regress(fit, rows, samples=ROWS), "no closed-form")
    focused = rmjax.tail_focused(rows, fit)
    assert_refused(key, lambda: rmjax.regress(LINE, focused, samples=ROWS), "no closed-form")


@pytest.mark.parametrize("start", [LINE, own_fit], ids=["ours", "own"])
@pairs(FITS)
def test_fits(key, outer, inner, start):
    def estimator():
        return rmjax.regress(FITS[outer](FITS[inner](start)), STATES, samples=ROWS, **SIZES)

    reduces = outer in ("pca", "differential_pca")
    if inner == "in_state" and (reduces or outer in ("edge_control", "wide_and_deep")):
        assert_refused(key, estimator, "put in_state outside")
    elif inner == "edge_control" and (reduces or outer == "in_state"):
        assert_refused(key, estimator, "put edge_control outside")
    else:
        assert_right(estimator()(key, PROBLEM), ROWS)


@pytest.mark.parametrize("between", [None, "best_of", "in_state", "pca", "robust"])
@pytest.mark.parametrize("name", ["emulator", "fnn", "kernel_ridge", "kriging", "lasso"])
def test_a_fit_that_cannot_learn_derivatives_is_refused_at_once(name, between):
    fit = getattr(proxies, name)()
    with pytest.raises(ValueError, match="values only"):
        proxies.differential(FITS[between](fit) if between else fit)


def test_paid_rows_are_kept_if_a_users_fit_ignores_their_derivatives(key):
    with pytest.warns(rmjax.FitWarning, match="ignored the derivatives"):
        risk = rmjax.regress_now(proxies.differential(own_fit), samples=ROWS, **SIZES)(key, PROBLEM)
    assert_right(risk, ROWS)


@pytest.mark.parametrize("own", [False, True], ids=["ours", "own"])
@pairs(ESTIMATORS)
def test_estimators(key, outer, inner, own):
    start = own_estimator if own else rmjax.regress(LINE, STATES, samples=ROWS, **SIZES)
    start, cost = rmjax.with_interval(start, samples=ROWS), 2 * ROWS
    start = plain(start) if own else start

    for name in (inner, outer):
        cost += {"repeat": cost, "with_interval": ROWS, "importance_sampled": ROWS}.get(name, 0)
    assert_right(ESTIMATORS[outer](ESTIMATORS[inner](start))(key, PROBLEM), cost)


COMPOSITIONS = {
    "pilot": lambda n: rmjax.importance_sampled(line(n)),
    "repeated pilots": lambda n: rmjax.repeat(rmjax.importance_sampled(line(n // 2)), 3),
    "checked": lambda n: rmjax.with_interval(rmjax.repeat(line(n // 10), 2), samples=n // 2),
    "untraceable": lambda n: rmjax.repeat(line(n, own_fit), 2),
}


def line(samples, fit=LINE):
    return rmjax.regress(fit, STATES, samples=samples, **SIZES)


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_a_composition_is_sized_to_its_budget(key, name):
    problem, budget = rmjax.antithetic(PROBLEM), 5_000
    size, spent = size_for(COMPOSITIONS[name], key, problem, budget)
    assert 0.9 * budget <= spent <= budget
    if name != "untraceable":
        estimator = COMPOSITIONS[name](size)
        assert jax.eval_shape(lambda key: estimator(key, problem), key).evaluations == spent


def costing(evaluations):
    errors = dict.fromkeys(("mean", "capital"), 1.0)
    return lambda *_: rmjax.Risk(*jnp.arange(3.0), LEVEL, evaluations, standard_errors=errors)


def test_every_cell_spends_nine_tenths_of_its_budget_or_more(key):
    makers = {
        "pilot": lambda n: costing(n + 2_048),
        "frugal": lambda n: costing(n * 63 // 100),
        "steps": lambda n: costing(n // 256 * 256 + 600),
        "square": lambda n: costing(n * round(n**0.5)),
        "repeated": lambda n: rmjax.repeat(costing(n + 100), 4),
        "tolerance": lambda n: rmjax.to_tolerance(
            lambda m: costing(2 * m), tolerance=1e-3, budget=n, start=500
        ),
    }
    options = {"level": LEVEL, "truths": {"mean": 0}, "progress": False}
    rows = rmjax.compare(key, PROBLEM, makers, [3_000, 10**6], 2, **options).records("mean")
    assert [0.9 <= row["evaluations"] / row["budget"] <= 1 for row in rows] == [True] * 12
    assert 2_700 <= rmjax.within_budget(makers["pilot"], 3_000)(key, PROBLEM).evaluations <= 3_000
    with pytest.raises(ValueError, match="No size keeps it within 2,000"):
        rmjax.within_budget(makers["pilot"], 2_000)(key, PROBLEM)


def test_the_search_for_a_size_hides_no_error(key):
    def failing(error, cost):
        def make(size):
            if size != 3_000:
                raise error
            return costing(cost)

        return rmjax.within_budget(make, 3_000)

    for error, cost in (KeyError("mine"), 4_000), (ValueError("mine"), 2_000):
        with pytest.raises(type(error), match=r"(?s)mine.*was tried for its cost"):
            failing(error, cost)(key, PROBLEM)
    with (
        pytest.warns(rmjax.FitWarning, match="cannot run: too small"),
        pytest.raises(ValueError, match="No size keeps it within 3,000"),
    ):
        failing(ValueError("too small"), 4_000)(key, PROBLEM)


def test_the_engine_spends_nine_tenths_of_any_budget():
    problem = require_problem(PROBLEM)
    for calls in np.geomspace(200, 1e9, 300).astype(int).tolist():
        for learns in True, False:
            plan = plan_for_calls(problem, calls, (LEVEL,), learns)
            assert 0.9 * calls <= plan.training + plan.checking <= calls


NESTED = rmjax.nested(outer=1_000, inner=2)


@pytest.mark.parametrize("between", [None, "repeat", "with_interval", "plain"])
def test_no_pilot_is_paid_for_an_estimator_that_finds_the_tail_itself(key, between):
    start = rmjax.regress(LINE, SAMPLERS["from_pool"](DRIVERS), samples=ROWS, **SIZES)
    inner = ESTIMATORS[between](start) if between else start
    alone, sampled = inner(key, PROBLEM), rmjax.importance_sampled(inner)(key, PROBLEM)
    assert (sampled.evaluations, sampled.capital) == (alone.evaluations, alone.capital)


def test_the_shift_aims_at_the_level_of_a_plain_function(key):
    far = plain(rmjax.nested(outer=1_000, inner=2, level=0.9999))
    shifts, shares = rmjax.importance_sampled(far, pilot=own_estimator)(key, PROBLEM).diagnostics[
        "shift"
    ]
    assert np.average(shifts[:, 0], weights=shares) > stats.norm.ppf(0.9999)


@pytest.mark.parametrize("between", [None, "repeat", "importance_sampled", "plain"])
@pytest.mark.parametrize(
    ("outer", "cause"), [("with_interval", "fits a proxy"), ("to_tolerance", "standard errors")]
)
def test_what_an_estimator_lacks_is_known_before_it_runs(key, outer, cause, between):
    inner = ESTIMATORS[between](NESTED) if between else NESTED
    assert_refused(key, lambda: ESTIMATORS[outer](inner), cause)


def test_shifts_of_different_stages_nest(key):
    measured = rmjax.importance_sampled(own_estimator, [1.5], train=False)
    risk = rmjax.importance_sampled(measured, [1.0], measure=False, defensive=0)(key, PROBLEM)
    assert_right(risk, ROWS)
    assert risk.proxy.units.centre[0] == pytest.approx(3, abs=4 * 2 / ROWS**0.5)
    assert risk.likelihood_ratios is not None


def test_a_users_own_conditional_value_is_verified(key):
    def too_low(z):
        return 0.5 + 2 * z[0]

    claimed = rmjax.Risk(0.5, 3.06, SHORTFALL - 0.5, LEVEL, 7, conditional_value=too_low)
    risk = rmjax.verify(key, PROBLEM, claimed, samples=ROWS)
    assert_right(risk, 7 + ROWS)
    assert risk.interval[0] < SHORTFALL < risk.interval[1]
    assert risk.conditional_value is too_low
