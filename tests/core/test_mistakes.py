"""A newcomer's mistakes get a warning or an error that names the cause. Valid models get none."""

import cProfile
import functools
import math
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rmjax
from rmjax import Contract, Problem, models, problems
from rmjax.core._problem import require_problem

pytestmark = pytest.mark.filterwarnings("error::rmjax.FitWarning")
TIMES, FOUR = jnp.arange(1.0, 5.0), jnp.arange(4)


def outer(z):
    return 100 * jnp.exp(0.2 * z[0] - 0.02)


def put_on(move, shape=2):
    return Problem(outer, lambda s, z: jnp.maximum(100 - s * jnp.exp(0.1 * move(z)), 0), 1, shape)


def summed(term):
    return lambda z: lax.fori_loop(0, 4, lambda i, total: total + term(z, i), 0.0)


def by_keys(z, count):
    keys = jax.random.split(jax.random.key(lax.bitcast_convert_type(z[0], jnp.uint32)), count)
    return summed(lambda _, i: jax.random.normal(keys[i]))(z)


OVERRUNS = {
    "loop": summed(lambda z, i: z[i]),
    "while": lambda z: lax.while_loop(
        lambda c: c[0] < 4, lambda c: (c[0] + 1, c[1] + z[c[0]]), (0, 0.0)
    )[1],
    "branch": summed(lambda z, i: lax.cond(i > 0, lambda: z[i], lambda: 0.0)),
    "array of indices": lambda z: z[FOUR].sum(),
    "negative": lambda z: z[-FOUR].sum(),
    "vmap": lambda z: jax.vmap(jax.jit(lambda i: z[i]))(FOUR).sum(),
    "take": lambda z: 1.0 * (jnp.take(z, FOUR).sum() > 0),
    "rows": summed(lambda z, i: jnp.outer(z, z)[i, :].sum()),
    "random index": lambda z: z[1] * TIMES[:2][1 + (z[0] > 0)],
    "keys": lambda z: by_keys(z, 2),
    "write": lambda z: lax.fori_loop(0, 2, lambda i, w: w.at[i + 1].set(w[i] + z[i]), 0 * z)[-1],
    "writes": lambda z: jnp.zeros(2).at[FOUR].add(z[0]).sum(),
    "constant write": lambda z: z.at[2].set(1.0).sum(),
    "another's mode": lambda z: z.at[FOUR].add(z.at[FOUR].get(mode="clip")).sum(),
    "callback": lambda z: jax.pure_callback(np.sum, z[0], z[FOUR], vmap_method="sequential"),
}


@pytest.mark.parametrize("move", OVERRUNS.values(), ids=OVERRUNS)
def test_reading_past_an_array(move):
    with pytest.raises(ValueError, match=r"past the end .* \(2,.* of test_mistakes.py"):
        require_problem(put_on(move))


@pytest.mark.parametrize(
    "index",
    [
        np.s_[:4],
        np.s_[1:4],
        np.s_[None, :4],
        np.s_[..., 0:4:2],
        np.s_[-4:],
        np.s_[3:],
        np.s_[2:3],
        np.s_[:5_000],
    ],
)
def test_a_slice_that_is_cut_short(index):
    with pytest.raises(ValueError, match=r"slice past the end .* of test_mistakes.py.* \(2,\)"):
        require_problem(put_on(lambda z: z[0] + z[index].sum()))


def test_a_slice_of_a_whole_path():
    with pytest.raises(ValueError, match=r"slice past the end .* \(3, 1\)"):
        require_problem(Problem.from_path(lambda z: z[:6].sum(), steps=4, factors=1))
    with pytest.raises(ValueError, match=r"slice past the end .* \(3, 2\)"):
        require_problem(Problem.from_path(lambda z: z[:, :3].sum(), steps=4, factors=2))


def test_a_slice_in_a_function_that_needs_its_own_shape():
    with pytest.raises(ValueError, match="slice past the end"):
        require_problem(put_on(lambda z: z[:4].sum() + jnp.ones(2) @ z))


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ("z[FOUR].sum()", "reads past the end"),
        ("z.at[FOUR].add(1.0).sum()", "writes past the end"),
        ("z[:4].sum()", "slice past the end"),
        ("z[0] + np.random.default_rng(0).normal()", "seeds a generator"),
    ],
)
def test_an_installed_library_is_checked_and_a_profiler_does_no_harm(move, message):
    function = eval(compile(f"lambda z: {move}", "/lib/site-packages/pricer.py", "eval"))
    with cProfile.Profile(), pytest.raises(ValueError, match=f"{message}.* line 1 of pricer.py"):
        require_problem(put_on(function))


def test_a_write_is_accepted_once_it_has_a_mode():
    """The two have the same trace."""
    with pytest.raises(ValueError, match="writes past the end"):
        require_problem(put_on(lambda z: z.at[FOUR].add(1.0).sum()))
    require_problem(put_on(lambda z: z.at[FOUR].add(1.0, mode="drop").sum()))


def test_a_constant_index_past_the_end_is_an_error(key):
    with pytest.raises(ValueError, match="`inner` reads index 3 of an axis of size 2"):
        rmjax.simulate(key, put_on(lambda z: z[3]), 4)


@pytest.mark.parametrize(
    ("move", "message"),
    [(OVERRUNS["loop"], "reads past"), (lambda z: z[0] + random.random(), "seems to draw")],
)
def test_a_books_positions_get_the_same_check(key, move, message):
    with pytest.raises(ValueError, match=f"`positions` {message}"):
        rmjax.estimate_book(key, put_on(jnp.sum), lambda s, z: {"a": s * move(z)})


def test_a_numpy_model_that_draws_for_itself(key):
    problem = Problem.from_numpy(lambda z: z[:, 0], lambda s, z: s + random.random(), 1, 1)
    with pytest.raises(ValueError, match="`inner` seems to draw random numbers of its own"):
        rmjax.simulate(key, problem, 4)


def noise(rows):
    return np.random.default_rng(0).normal(size=rows)


def seeds_itself(states, z):
    np.random.seed(0)  # noqa: NPY002
    return states + np.random.randn()  # noqa: NPY002


def test_a_numpy_model_may_seed_itself_only_from_its_drivers(key):
    def run(inner):
        return rmjax.simulate(key, Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1), 40).y

    with pytest.raises(ValueError, match="`inner` seeds a generator"):
        run(seeds_itself)
    with pytest.raises(ValueError, match="`inner` draws random numbers"):
        run(lambda s, z: s + noise(len(z)))
    by_row = run(lambda s, z: [np.random.default_rng(x.view("u8")).normal() for x in z])
    assert len(set(by_row.tolist())) == 40


def test_the_outer_function_is_checked_too():
    with pytest.raises(ValueError, match="`outer` reads past"):
        require_problem(Problem(OVERRUNS["loop"], lambda s, z: s + z[0], 2, 1))


GENERATOR = np.random.default_rng(1)


def noisy_step(total, z):
    """JAX keeps its trace, so a second reading of the model draws nothing."""
    return total + z + GENERATOR.normal(), None


def seeds_late(z):
    total = z[0] if z.ndim else 0.0
    for i in range(2):
        if i:
            total += np.random.RandomState(i).randn()
    return total


class Claims:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def rare(self, z):
        return z[0] + self.rng.poisson(1e-9)

    def by_method(self, z):
        return z[0] + self.size()

    def size(self):
        return noise(())


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda z: np.random.randn(), "random numbers of its own"),  # noqa: NPY002
        (lambda z: z[0] + random.gauss(0, 1), "random numbers of its own"),
        (lambda z: z[0] + (random.random() < 1e-9), "random numbers of its own"),
        (lambda z: z[0] + np.random.poisson(1e-9), "random numbers of its own"),  # noqa: NPY002
        (lambda z: z @ np.random.default_rng().normal(size=2), "random numbers of its own"),
        (lambda z: jax.random.normal(jax.random.key(0)), "draws from a fixed key"),
        (lambda z: z[0] + np.random.default_rng(0).normal(), "seeds a generator"),
        (lambda z: np.random.seed(0) or z[0] + np.random.randn(), "seeds a generator"),  # noqa: NPY002
        (lambda z: random.seed(0) or z[0] + random.random(), "seeds a generator"),
        (lambda z: z[0] + (GENERATOR.random() < 1e-9), "draws from a generator"),
        (lambda z: jax.lax.scan(noisy_step, 0.0, z)[0], "draws from a generator"),
        (seeds_late, "seeds a generator"),
        (Claims().rare, "a generator"),
        (Claims().by_method, "seeds a generator"),
    ],
)
def test_randomness_of_ones_own(move, message):
    with pytest.raises(ValueError, match=message):
        require_problem(put_on(move))


def with_fallback(z=None):
    if z is None:
        z = GENERATOR.normal(size=4)
    return z @ loadings()


@functools.cache
def loadings():
    return noise(4)


VALID = {
    "a fallback and cached constants": with_fallback,
    "loop": summed(lambda z, i: z[i]),
    "unused": summed(lambda z, i: jnp.where(i < 3, z[i + 1], 0)),
    "masked": summed(lambda z, i: (i < 3) * z[i + 1]),
    "clipped on purpose": lambda z: z.at[FOUR + 2].get(mode="clip").sum(),
    "interpolated": lambda z: jnp.interp(9 * z[0], TIMES, TIMES),
    "slices": lambda z: z[:4].sum() + z[1:].sum() + z[:-1].sum() + z[1:5:2].sum() + z[::7].sum(),
    "halves": lambda z: (
        z[: len(z) // 2].sum() - z[len(z) // 2 :].sum() + z.reshape(-1, 2)[:2, 0].sum()
    ),
    "pairs in a loop": lambda z: sum(z[i : i + 2].prod() for i in range(0, len(z), 2)),
    "by the size": lambda z: z[5] if len(z) > 5 else z[0] + jnp.arange(9.0)[:7].sum(),
    "limited on purpose": lambda z: z[: min(6, len(z))].sum(),
    "limited by its shape": lambda z: z[:6].sum() if z.shape[0] > 6 else z.sum(),
    "seeded in a branch": lambda z: z[0] if z.ndim else np.random.default_rng(0).normal(),
    "padded transform": lambda z: jnp.fft.irfft(jnp.fft.rfft(z, 8))[0],
    "writes": lambda z: lax.fori_loop(0, 3, lambda i, w: w.at[i + 1].set(w[i] + z[i]), 0 * z)[-1],
    "dropped on purpose": lambda z: jnp.zeros(2).at[FOUR].add(z, mode="drop").sum(),
    "dropped by JAX": lambda z: jax.ops.segment_sum(z, FOUR, 2)[0] + jnp.nonzero(z, size=2)[0][0],
    "gradient": lambda z: jax.grad(lambda x: x[FOUR + 1][:2].prod())(z)[1],
    "jump": lambda z: 1.0 * (z[0] > 6),
    "keys": lambda z: by_keys(z, 4),
    "rejection": lambda z: jax.random.gamma(jax.random.key((2**11 * z[0]).astype(int)), 2.0),
}


@pytest.mark.parametrize("move", VALID.values(), ids=VALID)
def test_a_valid_model_gets_no_warning(move):
    assert require_problem(put_on(move, 4)).inner.result.shape == ()


def test_a_model_is_checked_once_and_keeps_working(key, compiled):
    problem = put_on(lambda z: 0.1 * TIMES[FOUR].sum())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with warnings.catch_warnings(action="ignore"):
            jax.eval_shape(lambda: rmjax.simulate(key, problem, 4).y)  # as a transformation does
        first = rmjax.simulate(key, problem, 4).y
        with compiled() as names:
            np.testing.assert_array_equal(rmjax.simulate(key, problem, 4).y, first)
    assert (len(caught), names) == (1, [])
    assert "does not depend on its drivers" in str(caught[0].message)


def test_transformations_pass_through_the_check(key):
    def loss(size, shape=4):
        return rmjax.simulate(key, put_on(lambda z: size * VALID["loop"](z), shape), 4).y.sum()

    assert jax.jit(jax.vmap(loss))(jnp.ones(1))[0] == pytest.approx(float(loss(1.0)), rel=1e-5)
    with pytest.raises(ValueError, match="past the end"):
        jax.grad(loss)(1.0, 2)


def test_callbacks_that_no_index_needs_are_not_run():
    calls = []

    def move(z):
        jax.debug.callback(calls.append, z)
        return jax.pure_callback(calls.append, z[0], VALID["loop"](z), vmap_method="sequential")

    require_problem(put_on(move, 4))
    assert calls == []


def prices(z):
    return 36 * jnp.exp(0.1 * jnp.cumsum(z))


def discounted(date, price):
    return jnp.exp(-0.06 * TIMES[date]) * jnp.maximum(40 - price, 0)


@pytest.mark.parametrize(
    ("paths", "amount", "message"),
    [
        (lambda z: jnp.append(36, prices(z)), discounted, r"`amount` reads past .* \(4,\)"),
        (lambda z: prices(z[2 * FOUR]), discounted, "`paths` reads past"),
        (lambda z: prices(z[:12]), discounted, "slice past the end"),
        (lambda z: prices(TIMES), discounted, "does not depend on its drivers"),
        (prices, lambda date, price: price * random.random(), "random numbers of its own"),
    ],
)
def test_a_contract_gets_the_same_check(key, paths, amount, message):
    contract = Contract(paths, amount, 4)
    kind = rmjax.FitWarning if "does not depend" in message else ValueError
    with pytest.raises(kind, match=message):
        rmjax.early_exercise()(key, contract)
    with pytest.raises(kind, match=message):
        rmjax.exposure()(key, [contract, contract])


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: np.maximum(100 - s, 0),
        lambda s: 100 - s if s < 100 else 0.0,
        lambda s: max(100 - s, 0),
        lambda s: math.exp(s),
        lambda s: TIMES[s < TIMES].sum(),
        lambda s: np.zeros(2).__setitem__(0, s),
    ],
)
def test_a_failure_to_trace_is_explained(key, payoff):
    advice = r"at line \d+ of test_mistakes.py.* jnp.where.* Problem.from_numpy"
    with pytest.raises(TypeError, match=f"`inner` {advice}"):
        rmjax.estimate(key, Problem(outer, lambda s, z: payoff(s), 1, 1))
    with pytest.raises(TypeError, match=f"`paths` {advice}"):
        rmjax.exposure()(key, Contract(lambda z: payoff(z[0]) + z, discounted, 4))


def quarterly():
    return Contract(prices, discounted, 4, times=[0.25, 0.5, 0.75, 1])


def decades():
    return Contract(prices, discounted, 4, times=[5, 10, 15, 20])


OTHER_UNITS = [
    (lambda key: models.InterpolatedCurve([1, 2], [0.03, 0.035]), "rates or percentages"),
    (lambda key: models.InterpolatedCurve([10, 30], [0.04, 0.035]), "rates or percentages"),
    (lambda key: models.InterpolatedCurve([1, 2], [97, 94]), "rates or percentages"),
    (lambda key: models.InterpolatedCurve([1, 2, 5], [0.9, 1.4, 2.1]), "rates or percentages"),
    (lambda key: models.InterpolatedCurve([365, 730], [0.97, 0.94]), "in years"),
    (lambda key: Contract(prices, discounted, 4, times=[90, 180, 270, 360]), "in years"),
    (lambda key: jax.jit(lambda: models.InterpolatedCurve([1], [0.03]))(), "rates or percentages"),
    (lambda key: models.FlatCurve(3), "300% a year"),
    (lambda key: models.Stocks([20, 25]), "2500% a year"),
    (lambda key: models.Heston(4, 1.5, 4, 0.5, -0.7), "400% a year"),
    (lambda key: models.HullWhite(models.FlatCurve(0.03), 0.1, 1), "100% a year"),
    (lambda key: rmjax.estimate(key, put_on(jnp.sum), level=0.005), "0.995 is probably meant"),
    (lambda key: rmjax.nested(outer=100, inner=1, level=0.05), "0.95 is probably meant"),
    (lambda key: rmjax.exposure(level=0.05), "0.95 is probably meant"),
    (lambda key: rmjax.exposure(threshold=0, margin_period=10)(key, quarterly()), "10 / 250"),
    (lambda key: rmjax.exposure(threshold=0, margin_period=10)(key, decades()), "10 / 250"),
    (lambda key: rmjax.future_capital(period=10)(key, decades()), "10 / 250"),
]


@pytest.mark.parametrize(("call", "message"), OTHER_UNITS)
def test_other_units(key, call, message):
    with pytest.raises(ValueError if "rates or" in message else rmjax.FitWarning, match=message):
        call(key)


@pytest.mark.parametrize("rate", [-0.01, 0.0, 0.06, 0.4])
def test_ordinary_curves_get_no_warning(rate):
    times = np.array([1 / 365, 1, 10, 50])
    assert models.InterpolatedCurve(times, np.exp(-rate * times)).times.shape == (4,)


@pytest.mark.slow
def test_the_built_in_models_get_no_warning():
    for name in problems.names():
        assert require_problem(problems.get(name)).inner.result.shape == ()
    for name in ("bermudan_put", "bermudan_swaption", "insurance_liability", "max_call", "swap"):
        assert getattr(problems, name)().dates > 1
