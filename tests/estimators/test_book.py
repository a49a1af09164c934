"""Books, against normal values whose every mix has a formula, and against a plain program."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rmjax
from paper_figs.books import models
from rmjax.estimators.books._optimum import least_shortfall

LOADINGS = np.array([[1, 0], [0.8, 0.6], [0, 2]], "float32")
MEANS = np.array([0, 0, 3], "float32")
PROBLEM = rmjax.Problem(lambda z: z, lambda x, z: x[0] + z[0], 2, 2)
BUDGET, SHORTFALL = 1_000_000, norm.pdf(norm.ppf(0.99)) / 0.01


def positions(x, z):
    """The last has a jump in its payoff, of mean 0."""
    values = MEANS + LOADINGS @ x
    jump = (z[1] > x[0]) - jax.scipy.special.ndtr(-x[0])
    return {"asset": values[0] + z[0], "hedges": values[1:] + jnp.stack([z[0] * x[1], jump])}


def as_tree(vector):
    return {"asset": vector[0], "hedges": vector[1:]}


def truth(vector, level=0.99):
    mean, spread, z = vector @ MEANS, np.linalg.norm(vector @ LOADINGS), norm.ppf(level)
    capital = spread * norm.pdf(z) / (1 - level)
    figures = "mean", "value_at_risk", "expected_shortfall", "capital"
    return dict(zip(figures, (mean, mean + z * spread, mean + capital, capital), strict=True))


@pytest.fixture(scope="module")
def book():
    return rmjax.estimate_book(jax.random.key(0), PROBLEM, positions, budget=BUDGET)


@pytest.mark.filterwarnings("ignore::rmjax.FitWarning")
@given(st.tuples(*[st.integers(-20, 20)] * 3))
def test_any_mix_is_within_its_errors(book, tenths):
    vector = np.array(tenths) / 10
    risk = book.risk(as_tree(vector))
    for name, value in truth(vector).items():
        assert abs(getattr(risk, name) - value) <= 4 * risk.standard_errors[name] + 1e-5
    assert risk.standard_errors["capital"] <= 0.02 * np.abs(vector).sum()
    assert 0.9 * BUDGET < risk.evaluations == book.evaluations <= BUDGET


def test_a_plan_repeats_the_book(book, key):
    again = rmjax.estimate_book(key, PROBLEM, positions, plan=book.plan)
    assert again.risk().capital == book.risk().capital


def test_the_gradient_is_eulers_allocation(book):
    vector = np.array([1, 0, -0.5], "float32")

    def shortfall(vector):
        return book.risk(as_tree(vector)).expected_shortfall

    value, slopes = jax.value_and_grad(shortfall)(vector)
    total = vector @ LOADINGS
    exact = MEANS + SHORTFALL * LOADINGS @ total / np.linalg.norm(total)
    # Of some hundreds of scenarios in the tail, with values of deviation 2 at most.
    assert slopes == pytest.approx(exact, abs=4 * 2 / 1_000**0.5)
    assert slopes @ vector == pytest.approx(float(value), rel=1e-4)
    assert value == pytest.approx(float(shortfall(vector)), rel=1e-5)
    rows = book.by_position(as_tree(vector))
    assert [row["position"] for row in rows] == ["asset", "hedges[0]", "hedges[1]"]
    whole = float(book.risk(as_tree(vector)).capital)
    assert sum(row["share"] for row in rows) == pytest.approx(whole, rel=1e-4)
    assert [row["capital"] for row in rows] == pytest.approx([SHORTFALL, 0, SHORTFALL], rel=0.02)


def test_a_tail_that_was_hardly_sampled_shows_in_the_error(book):
    vector, level = np.array([1.0, 0, 0]), 1 - 1e-7
    with pytest.warns(rmjax.FitWarning) as caught:
        risk = book.risk(as_tree(vector), level=level)
    assert any("Few of the book's scenarios" in str(x.message) for x in caught)
    error = risk.standard_errors["capital"]
    assert error > max(abs(risk.capital - truth(vector, level)["capital"]) / 2, 0.05 * risk.capital)


def test_the_best_hedge_of_two_normals_and_its_problem(book):
    best = book.best_weights(as_tree([1, -np.inf, 0]), as_tree([1, np.inf, 0]))
    vector = np.append(best["asset"], best["hedges"])
    assert vector[::2].tolist() == [1, 0]
    assert truth(vector)["expected_shortfall"] == pytest.approx(1.599129, rel=0.005)
    loss = book.as_problem(best).loss(jnp.array([1.0, 2, 3, 4]))
    assert loss == pytest.approx(4 + vector[1] * 8, rel=1e-5)


def test_costs_and_means_move_the_optimum(book):
    bounds = as_tree([0, 0, -1]), as_tree([0, 0, 1])
    assert book.best_weights(*bounds, cost={"asset": 0, "hedges": 3})["hedges"][1] == -1
    assert book.best_weights(*bounds, cost=3, capital=True)["hedges"][1] == pytest.approx(0)


def test_a_perfect_hedge_is_warned_of(book):
    with pytest.warns(rmjax.FitWarning, match="a better hedge may exist"):
        best = book.best_weights(as_tree([1, -5, -5]), as_tree([1, 5, 5]), capital=True)
    assert best["hedges"] == pytest.approx(np.array([-1.25, 0.375]), abs=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: b.best_weights(-np.inf, np.inf), "unbounded.*hedges"),
        (lambda b: b.best_weights(as_tree([0, 2, 0]), 1), r"within the bounds of hedges\[0\]\."),
        (lambda b: b.best_weights(np.nan, 1), "No weights are within"),
        (lambda b: b.best_weights(0, 1, cost=np.inf), "cost must be finite"),
        (lambda b: b.risk(np.ones(3)), "form of the positions"),
        (lambda b: b.risk({"asset": 1}), "form of the positions"),
        (lambda b: b.risk({"asset": 1, "hedges": [1, 2, 3]}), "form of the positions"),
        (lambda b: b.risk(np.nan), "weights must be finite"),
        (lambda b: b.risk(level=99), "strictly between"),
    ],
)
def test_bad_requests(book, call, message):
    with pytest.raises(ValueError, match=message):
        call(book)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (positions, {"budget": 100}, "at least 10000"),
        (positions, {"budget": BUDGET, "seconds": 1}, "only one of"),
        (positions, {"seconds": -1}, "positive number"),
        (positions, {"plan": rmjax.engine.plan_for(PROBLEM, 10_000)}, "earlier book"),
        (lambda x, z: {}, {}, "at least one"),
        (lambda x, z: [x[0], z[2]], {}, "reads index 2"),
    ],
)
def test_bad_books(key, function, options, message):
    with pytest.raises(ValueError, match=message):
        rmjax.estimate_book(key, PROBLEM, function, **options)


def test_it_can_be_traced_but_not_differentiated_in_the_model(key):
    def capital(scale):
        book = rmjax.estimate_book(key, PROBLEM, lambda x, z: scale * x + z, budget=10_000)
        return book.risk([1, -1]).capital

    assert jax.eval_shape(jax.vmap(capital), jnp.ones(2)).shape == (2,)
    with pytest.raises(TypeError, match="weights alone"):
        jax.grad(capital)(1.0)


def test_given_scenarios_are_used_exactly(key):
    generator = np.random.default_rng(0)
    states, chances = generator.standard_normal((300, 2), "float32"), generator.random(300)
    problem = rmjax.Problem.from_scenarios(states, PROBLEM.inner, 2, weights=chances)
    book = rmjax.estimate_book(key, problem, positions, budget=BUDGET, level=0.95)
    vector = np.array([1, -1, 0.5])
    risk, values = book.risk(as_tree(vector)), (MEANS + states @ LOADINGS.T) @ vector
    exact, error = rmjax.expected_shortfall(values, 0.95, weights=chances), risk.standard_errors
    assert abs(risk.expected_shortfall - exact) <= 4 * error["expected_shortfall"] < 0.05
    assert np.corrcoef(risk.losses, values)[0, 1] > 0.999


@given(st.integers(0, 2**16), st.sampled_from([0.02, 0.3]), st.booleans())
def test_the_solver_agrees_with_the_plain_program(seed, tail, open_ended):
    generator, count = np.random.default_rng(seed), 300
    values = np.round(generator.standard_t(3, (count, 4)) @ generator.standard_normal((4, 4)))
    masses, units = generator.dirichlet(np.ones(count)), 10.0 ** generator.integers(-3, 4, 4)
    values, cost = (values - masses @ values) * units, generator.normal(0, 0.5, 4) * units
    reach = np.inf if open_ended else 1
    lower, upper = np.array([1, -reach, 0, -1]) / units, np.array([1, reach, reach, 2]) / units
    plain = scipy.optimize.linprog(
        np.r_[cost, 1, masses / tail],
        A_ub=np.hstack([values, -np.ones((count, 1)), -np.eye(count)]),
        b_ub=np.zeros(count),
        bounds=[*zip(lower, upper, strict=True), (None, None), *[(0, None)] * count],
    )
    best = least_shortfall(values, masses, tail, cost, lower, upper)
    assert np.isfinite(best).all() == plain.success
    if plain.success:
        losses = values @ best
        shortfall = np.min(losses + np.maximum(losses - losses[:, None], 0) @ masses / tail)
        assert shortfall + cost @ best == pytest.approx(plain.fun, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("reach", [10, 1e9, 1e30, np.inf])
def test_cash_a_twin_and_huge_bounds_do_not_upset_the_solver(reach):
    asset, other = np.random.default_rng(0).standard_normal((2, 1_000))
    values = np.column_stack([asset + other, asset, 2 * asset, np.full(1_000, 0.1), other])
    upper = np.array([1, reach, reach, reach, 0])
    best = least_shortfall(
        values, np.full(1_000, 1e-3), 0.1, 0 * other[:5], np.r_[1, -upper[1:]], upper
    )
    assert abs(best[1] + 2 * best[2] + 1) < 0.3
    assert np.abs(best).sum() < 3


@pytest.mark.parametrize("name", ["digital", "basket", "desk"])
def test_the_formulas_are_the_means_of_the_positions(name):
    (problem, payoffs, exact), generator = models.HEDGES[name]().model, np.random.default_rng(0)
    state = problem.outer(generator.standard_normal(problem.outer_shape))
    paths = generator.standard_normal((2**15, *problem.inner_shape), "float32")
    losses = np.asarray(jax.jit(jax.vmap(payoffs, (None, 0)))(state, paths), float)
    assert np.all(np.abs(losses.mean(0) - jax.jit(exact)(state)) <= 4 * losses.std(0) / 2**7.5)


@pytest.fixture
def desk(run, tmp_path, monkeypatch, book):
    def estimated(key, problem, function, **options):
        """The command asks for the very book that the other tests have."""
        assert problem is PROBLEM
        assert function is positions
        assert (key, options) == (jax.random.key(0), {"level": 0.99, "budget": BUDGET})
        return book

    monkeypatch.setattr(rmjax, "estimate_book", estimated)
    source = f"from {__name__} import PROBLEM as problem, positions\nprint('read')\n"
    (tmp_path / "desk.py").write_text(source)
    return lambda options: run(f"book desk.py:problem --budget {BUDGET} {options}")


def test_the_command_hedges_and_plots(desk, tmp_path):
    status, output, errors = desk("--weights hedges[1]=0 --hedge hedges[0]=-2:inf --json")
    record = json.loads(output)
    assert (status, errors.count("read"), record["hedged"]) == (0, 1, ["hedges[0]"])
    assert [x["weight"] for x in record["positions"]] == pytest.approx([1, -0.8, 0], abs=0.05)
    assert abs(record["capital"] - 1.599129) <= 4 * record["standard_errors"]["capital"]
    status, output, _ = desk("--plot book.png")
    assert [line.split()[0] for line in output.splitlines() if " 1 " in line[:25]] == [
        x["position"] for x in record["positions"]
    ]
    assert (tmp_path / "book.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--weights bond=2", "no position 'bond'. Choose from: asset, hedges[0]"),
        ("--weights 2", "such as call=2"),
        ("--hedge asset=2:1", "no finite weight"),
        ("--hedge asset=0:1 --weights asset=1", "in both"),
        ("--positions trades", "defines no function 'trades'"),
        ("--seconds 1", "not both"),
    ],
)
def test_the_command_refuses(desk, options, message):
    status, _, errors = desk(options)
    assert status == 1
    assert message in errors
