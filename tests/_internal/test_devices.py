import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rmjax
from rmjax import annuities, drivers, problems, proxies
from rmjax.estimators.engine._simulate import Tile
from rmjax.optimize._trainer import Descent, descend

SCRIPT = """
import sys
import jax, jax.numpy as jnp
if sys.argv[1:]:
    address, process = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
import rmjax

problem = rmjax.Problem(lambda z: z[0], lambda s, z: jnp.maximum(s + z[0], 0), (1,), (1,))
key, nested = jax.random.key(0), rmjax.nested(outer=1_001, inner=7)
later = rmjax.regress_later(rmjax.proxies.ldr(rank=1), samples=999, outer=1_001)
estimators = nested, rmjax.repeat(nested, 3, parallel=True), later
figures = [estimator(key, problem).expected_shortfall for estimator in estimators]
if jax.device_count() == 4:
    # The payoff indexes a parameter, which JAX 0.10 refuses if that has come from the mesh.
    inner = jax.tree_util.Partial(lambda a, s, z: s + a[jnp.array([1, 0])][0] * z[0], jnp.ones(2))
    rmjax.with_interval(later, samples=500)(key, rmjax.Problem(problem.outer, inner, (1,), (1,)))
    rmjax._internal._batching._PIECE_BYTES = 268  # so that these results come in padded pieces
    assert rmjax.batch_map(abs, jnp.arange(3_001), block_size=5).tolist() == list(range(3_001))
book = rmjax.annuities.synthetic(key, 9)
figures += rmjax.annuities.monte_carlo(key, book, scenarios=50).totals["delta"]
print(jax.device_count(), *map(float, figures))
"""


def start(devices, *arguments):
    environment = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-c", SCRIPT, *arguments]
    return subprocess.Popen(
        command,
        env=environment | {"JAX_NUM_CPU_DEVICES": devices},
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_one_device_four_devices_and_two_processes_agree():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    runs = [start("1", address, "0"), start("1", address, "1"), start("4"), start("1")]
    try:
        found = np.array(
            [run.communicate(timeout=300)[0].splitlines()[-1].split() for run in runs], float
        )
    finally:
        for run in runs:
            run.kill()
    assert found[:, 0].tolist() == [2, 2, 4, 1]
    for figures in found[:-1]:
        assert figures[[1, 2, 4, 5]] == pytest.approx(found[-1, [1, 2, 4, 5]], rel=1e-5)
        assert figures[3] == pytest.approx(found[-1, 3], rel=1e-3)  # a fit amplifies rounding


def test_parallel_repetitions_are_the_same_repetitions(key):
    problem, nested = problems.get("put"), rmjax.nested(outer=1_000, inner=3)
    one, other = (rmjax.repeat(nested, 3, parallel=x)(key, problem) for x in (False, True))
    assert one.evaluations == other.evaluations == 9_000
    assert float(one.capital) == pytest.approx(float(other.capital), rel=1e-5)


def _risk(estimator, name, **parameters):
    problem = problems.get(name, **parameters)
    return lambda key: estimator(key, problem).expected_shortfall


def _portfolio():
    book = annuities.synthetic(jax.random.key(0), 301)
    return lambda key: annuities.monte_carlo(key, book, scenarios=333).totals


SIZES = {"samples": 333, "outer": 1_111}
COMPUTATIONS = {
    "nested": lambda: _risk(rmjax.nested(outer=1_111, inner=33), "insurance-5"),
    "relu": lambda: _risk(rmjax.regress_later(proxies.relu(), **SIZES), "call-5"),
    "ldr": lambda: _risk(rmjax.regress_later(proxies.ldr(precondition=True), **SIZES), "put"),
    "twin": lambda: _risk(
        rmjax.regress_now(proxies.differential(proxies.mlp()), **SIZES), "basket"
    ),
    "two-stage": lambda: _risk(
        rmjax.two_stage(proxies.lstm(), outer=1_111, pilot=3, inner=33), "gmwb", periods=7
    ),
    "portfolio": _portfolio,
    "box-muller": lambda: lambda key: drivers.draw(key, 333, (7, 3), drivers=drivers.box_muller),
}


@pytest.mark.parametrize("name", COMPUTATIONS)
def test_it_lowers_for_accelerators(key, monkeypatch, name):
    computation = COMPUTATIONS[name]()
    # Block sizes and loop forms follow the backend. These sizes occur in no other test's cache.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    exported = jax.export.export(jax.jit(computation), platforms=["cuda", "tpu"])(key)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"[x<]f64>|callback|lapack", re.sub(r"loc\(.*", "", text))


@pytest.mark.parametrize("stop", [3, 35, 72])
def test_an_accelerators_strides_take_the_same_steps(monkeypatch, stop):
    def run(stop):
        start = Descent(jnp.ones(2), optax.sgd(0.01).init(jnp.ones(2)))
        return descend(lambda x, i: jnp.sum(x**2) + i, optax.sgd(0.01), start, 3, stop)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    end, total = jax.jit(run)(stop)
    sizes = 0.98 ** np.arange(stop - 2)
    assert np.asarray(end.parameters) == pytest.approx(sizes[-1], rel=1e-5)
    assert float(total) == pytest.approx(
        2 * np.sum(sizes[:-1] ** 2) + sum(range(3, stop)), rel=1e-5
    )


@pytest.mark.parametrize("budget", [200, 10**4, 10**6, 10**7, 10**9])
def test_an_accelerators_tiles_are_large_and_divide_the_work(monkeypatch, budget):
    problem = problems.get("put")
    plan = rmjax.engine.plan_for(problem, budget)
    on_cpu = Tile.of(problem, plan)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    tile = Tile.of(problem, plan)
    assert np.prod(tile) >= np.prod(on_cpu) * (16 if budget >= 10**6 else 1)
    for each in plan, *(() if plan.martingale else plan.rounds):
        assert (each.scenarios % (tile.groups * tile.group), each.paths % tile.paths) == (0, 0)


def test_new_parameter_values_do_not_recompile(key, caplog):
    book, nested = annuities.synthetic(key, 5), rmjax.nested(outer=1_000, inner=2)

    def work(volatility):
        model = rmjax.models.black_scholes(volatility=volatility / 4)
        hedged = problems.gmmb(periods=3, model=model, gross_fee=volatility / 100, points=512)
        market = annuities.Market(volatility / 10, volatility)
        total = annuities.monte_carlo(key, book, scenarios=10, market=market).totals["value"]
        return jnp.stack([nested(key, hedged).mean, total.value])

    first = work(0.2)
    with jax.log_compiles():
        second = work(0.3)
    assert np.all(first != second)
    assert "Compiling" not in caplog.text
