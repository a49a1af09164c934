"""`Problem.from_numpy`. The state is normal, and `L` is the state, unless a test says otherwise."""

import multiprocessing
import runpy
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import Problem, proxies
from rmjax.estimators._named import named_estimator

TAIL = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
LINE = proxies.polynomial(degree=1)


def counted(**options):
    calls = []

    def inner(states, z):
        assert (type(states), states.dtype, z.dtype) == (np.ndarray, float, float)
        calls.append(len(z))
        states += 0.3 * z[:, 0]  # a model may change its arguments
        return states

    return Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1, **options), calls


@pytest.mark.filterwarnings("error::rmjax.FitWarning")
def test_estimate_makes_few_calls_and_no_complaint(key):
    problem, calls = counted()
    risk = rmjax.estimate(key, problem, budget=2_000, level=0.9)
    assert abs(risk.capital - TAIL) < 4 * risk.standard_errors["capital"] < 0.02
    assert sum(calls) == risk.evaluations <= 2_000
    assert len(calls) <= 5
    assert risk.diagnostics["gradient_evaluations"] == 0


@pytest.mark.parametrize(
    "method",
    [
        "nested",
        "jackknife",
        "sequential",
        "multilevel",
        "now-neighbours",
        "now-adaptive",
        "now-polynomial",
        "later-polynomial",
        "two-stage",
    ],
)
def test_the_methods_keep_to_the_budget(key, method):
    problem, calls = counted()
    risk = named_estimator(method, problem, 8_000, 0.9)(key, problem)
    assert risk.expected_shortfall == pytest.approx(TAIL, abs=0.5)  # four errors of nested
    assert sum(calls) == risk.evaluations <= 8_000
    assert len(calls) <= 60


def test_transformed_problems_give_what_their_jax_twins_do(key):
    (problem, calls), twin = counted(), Problem(lambda z: z[0], lambda s, z: s + 0.3 * z[0], 1, 1)
    nested = rmjax.nested(outer=200, inner=3, level=0.9)
    found, wanted = (nested(key, rmjax.averaged(rmjax.tilt(x, [1.0]), 2)) for x in (problem, twin))
    assert found.losses == pytest.approx(np.asarray(wanted.losses), abs=1e-5)
    assert sum(calls) == found.evaluations == 1_200
    mirrored = nested(key, rmjax.antithetic(problem)).losses
    assert mirrored == pytest.approx(np.ravel(rmjax.scenarios(key, problem, 200)), abs=1e-5)


def test_references_by_nesting_and_by_a_formula(key):
    problem, calls = counted()
    risk = rmjax.reference(level=0.9, outer=256, inner=16, repetitions=2)(key, problem)
    assert risk.capital == pytest.approx(TAIL, abs=0.03)
    assert sum(calls) == risk.evaluations
    values = rmjax.conditional_values(key, problem, [[-1.0], [2.0]], inner=16)
    assert values == pytest.approx([-1, 2], abs=0.05)
    problem, calls = counted(exact=lambda states: states)
    assert rmjax.conditional_values(key, problem, [[-1.0], [2.0]]).tolist() == [-1, 2]
    result = rmjax.compare(key, problem, "jackknife", 4_000, 2, level=0.9, progress=False)
    (row,) = result.records("expected_shortfall")
    assert (row["status"], row["truth"]) == ("ok", pytest.approx(TAIL, abs=1e-3))
    assert sum(calls) == 2 * row["evaluations"]


@pytest.mark.parametrize(
    "attempt",
    [
        rmjax.regress_now(proxies.differential(LINE), samples=100),
        rmjax.regress_later(proxies.differential(LINE), samples=100),
        rmjax.single_stage(proxies.differential(LINE), outer=1_000, pilot=2),
        jax.jit(rmjax.nested(outer=1_000, inner=2)),
        rmjax.repeat(rmjax.nested(outer=1_000, inner=2), 2, parallel=True),
        lambda key, problem: rmjax.state_greeks(key, problem, 0.0),
    ],
)
def test_what_needs_derivatives_or_tracing_says_so_before_spending(key, attempt):
    problem, calls = counted()
    with pytest.raises((TypeError, ValueError), match="NumPy"):
        attempt(key, problem)
    assert calls == []


def test_a_state_of_several_parts_and_types(key):
    def outer(z):
        return {
            "path": z,
            "up": z[:, 0, 0] > 0,
            "regime": np.digitize(z[:, 1, 0], [-1, 1]).tolist(),
        }

    def inner(state, z):
        assert (state["up"].dtype, state["regime"].dtype.kind, z.shape[1:]) == (bool, "i", (3, 2))
        return list(state["path"].sum(axis=(1, 2)) + state["up"] * state["regime"])

    sample = rmjax.simulate(key, Problem.from_numpy(outer, inner, (2, 1), (3, 2)), 64)
    first, second, regime, up = np.asarray(sample.x).T
    assert sample.y == pytest.approx(first + second + up * regime, abs=1e-5)


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda y: 1 / 0, r"raised ZeroDivisionError in batch 2 of 3 \(rows 10 to 19\)"),
        (
            lambda y: y[1:],
            r"10 rows of batch 2 of 3 \(rows 10 to 19\); got float64 of shape \(9,\)",
        ),
        (lambda y: np.c_[y, y], r"batch 2 of 3 .* shape \(10, 2\)"),
        (lambda y: None, "one loss for each .* got object"),
        (lambda y: np.where(y % 4 == 0, np.nan, y), r"batch 2 of 3 .*: rows 12, 16\. .* state 12"),
        (lambda y: np.ma.masked_equal(y, 13), r"rows 13\."),
    ],
)
def test_a_fault_names_its_batch_and_rows(key, fault, message, threads):
    def inner(states, z):
        return fault(states) if states[0] == 10 else states

    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool if threads else None, "batch_size": 10}
        problem = Problem.from_numpy(lambda z: np.arange(1.0 * len(z)), inner, 1, 1, **options)
        with pytest.raises(rmjax.ModelError, match=message) as caught:
            rmjax.simulate(key, problem, 30)
    assert set(caught.value.arguments[0]) <= set(range(10, 20))


def test_other_mistakes(key):
    with pytest.raises(rmjax.ModelError, match="outer must return one state for each of the 3"):
        Problem.from_numpy(lambda z: z[0], np.add, 2, 1)
    with pytest.raises(TypeError, match="get_executor"):
        counted(executor=4)
    with pytest.raises(rmjax.ModelError, match="float32 cannot hold"):
        rmjax.simulate(key, Problem.from_numpy(np.exp, lambda s, z: 1e60 * s, 1, 1), 30)


def losses(key, executor, inner=lambda s, z: np.maximum(s, z[:, 0]) ** 2):
    problem = Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1, executor=executor, batch_size=100)
    return rmjax.jackknife(budget=1_000, level=0.9)(key, problem).losses.tolist()


@pytest.mark.parametrize("workers", [1, 3])
def test_a_process_pool_gives_the_same_bits(key, workers):
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        assert losses(key, pool) == losses(key, None)
        with pytest.raises(rmjax.ModelError, match="ZeroDivisionError in batch 1"):
            losses(key, pool, lambda s, z: 1 / 0)
        with pytest.raises(rmjax.ModelError, match="cannot be sent to another process"):
            losses(key, pool, lambda s, z, lock=threading.Lock(): s)  # noqa: B008
        with pytest.raises(rmjax.ModelError, match="executor failed on batch 1"):
            losses(key, pool, lambda s, z: __import__("os")._exit(1))


def test_a_dask_cluster_gives_the_same_bits_and_resumes(key, tmp_path):
    distributed = pytest.importorskip("distributed")
    log, stop = tmp_path / "rows", tmp_path / "stop"

    def inner(states, z):
        if stop.exists() and log.stat().st_size >= 1_000:
            raise OSError("The licence has run out.")
        with log.open("a") as file:
            file.write("x" * len(z))
        return np.maximum(states, z[:, 0]) ** 2

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        batches = {
            "executor": client.get_executor(),
            "folder": tmp_path / "kept",
            "version": 1,
            "batch_size": 100,
        }
        problem = Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1, **batches)
        log.touch(), stop.touch()
        with pytest.raises(rmjax.ModelError, match=r"OSError in batch \d+ of \d+ .* licence"):
            rmjax.estimate(key, problem, budget=2_000, level=0.9)
        stop.unlink()
        resumed = rmjax.estimate(key, problem, budget=2_000, level=0.9)
    assert log.stat().st_size <= 2_000 + 2 * 24 + 16  # the checks of saved rows, and of the workers
    alone = Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1)
    assert resumed.capital == rmjax.estimate(key, alone, budget=2_000, level=0.9).capital


def test_lifelib_agrees_with_black_and_scholes(key):
    pytest.importorskip("lifelib")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "lifelib_savings.py"))
    assert example["exact_figures"]()["mean"] == pytest.approx(340_559.42, rel=1e-5)
    for account in (430_000.0, 470_000.0):
        z = np.random.default_rng(0).normal(size=(2_000, 108))
        paid = example["inner"](np.full(len(z), account), z)
        assert abs(paid.mean() - example["exact"](account)) < 4 * stats.sem(paid)
