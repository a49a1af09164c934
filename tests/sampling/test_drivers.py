import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import drivers
from rmjax._internal import _batching
from rmjax.sampling import _drivers


def test_direction_numbers_give_scipys_points():
    table = _drivers.reversed_digits(_drivers.sobol_directions(200))
    gray = np.arange(512) ^ (np.arange(512) >> 1)
    chosen = (gray[:, None] >> np.arange(32)) & 1
    points = np.bitwise_xor.reduce(chosen[:, :, None] * table[None], axis=1) / 2**32
    np.testing.assert_array_equal(points, stats.qmc.Sobol(200, scramble=False).random(512))


@pytest.mark.parametrize("dimension", [0, 1, 2, 3_700])
def test_direction_numbers_are_the_same_without_scipys_file(monkeypatch, dimension):
    with monkeypatch.context() as patch:
        patch.setattr(_drivers, "_from_points", None)
        from_file = _drivers.sobol_directions.__wrapped__(dimension)
    monkeypatch.setattr(_drivers, "_SCIPY_FILE", "moved.npz")
    np.testing.assert_array_equal(from_file, _drivers.sobol_directions.__wrapped__(dimension))


def test_scrambled_points_stay_a_net_and_differ_by_key(key):
    z = drivers.draw(key, 256, (5,), drivers=drivers.sobol)
    u = stats.norm.cdf(np.asarray(z, float))
    assert (np.arange(256) == np.sort(np.floor(256 * u), axis=0).T).all()
    assert (np.histogram2d(u[:, 0], u[:, 1], 16, [[0, 1], [0, 1]])[0] == 1).all()
    assert not np.allclose(z, drivers.draw(jax.random.key(1), 256, (5,), drivers=drivers.sobol))


@pytest.mark.parametrize(
    "source", [drivers.pseudo_random, drivers.box_muller, drivers.antithetic, drivers.sobol]
)
def test_one_index_is_standard_normal_over_keys(key, source):
    z = jax.jit(jax.vmap(lambda key: source(key, 5, (2,), float)))(jax.random.split(key, 4_000))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(z.T)[0, 1]) < 4 / 4_000**0.5


@pytest.mark.parametrize("size", [5, 120])
def test_box_muller_draws_are_independent_normals_in_either_precision(key, size):
    count = 2_400_000 // size
    z = np.asarray(drivers.draw(key, count, (size,), drivers=drivers.box_muller), float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(np.sum(np.abs(z) > 4), z.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    for power in (1, 2):  # two numbers share each radius, and the next scenario's key is near
        correlations = np.corrcoef(np.hstack([z[1:], z[:-1]]).T ** power) - np.eye(2 * size)
        assert np.abs(correlations).max() < 5 / count**0.5
    with jax.enable_x64(True):
        exact = drivers.draw(key, 1_000, (size,), drivers=drivers.box_muller)
    assert exact.dtype == np.float64
    np.testing.assert_allclose(z[:1_000], exact, atol=2e-5)


def test_antithetic_pairs(key):
    z = drivers.draw(key, 6, (2,), drivers=drivers.antithetic)
    np.testing.assert_array_equal(z[::2], -z[1::2])
    assert len(np.unique(z)) == 12


def test_extreme_quasi_random_bits_give_finite_normals():
    z = _drivers.normal_from_bits(jnp.array([0, 2**32 - 1], jnp.uint32), jnp.float32)
    np.testing.assert_allclose(z, stats.norm.ppf(2.0**-33) * np.array([1, -1]), rtol=1e-5)


def test_too_many_sobol_dimensions(key):
    with pytest.raises(ValueError, match="pseudo_random"):
        drivers.sobol(key, 0, (30_000,))


def test_draws_do_not_depend_on_blocks_count_or_progress(key, caplog):
    def row(index):
        return {"z": drivers.pseudo_random(key, index, (3,)), "index": index}

    whole = drivers.draw(key, 1_000, (3,))
    np.testing.assert_array_equal(drivers.draw(key, 10, (3,)), whole[:10])
    with caplog.at_level(logging.INFO, "rmjax.progress"):
        blocked = rmjax.batch_map(row, jnp.arange(1_000), block_size=7)
    assert caplog.records[-1].args == ("Evaluating", 1_000, 1_000)
    np.testing.assert_array_equal(blocked["index"], np.arange(1_000))
    np.testing.assert_array_equal(blocked["z"], whole)


def test_large_results_come_whole_through_pieces(monkeypatch):
    monkeypatch.setattr(_batching, "_PIECE_BYTES", 1_000)
    rows = np.arange(1_001)
    found = rmjax.batch_map(
        lambda i: (i, {"x": i * jnp.ones((2, 3)), "empty": jnp.ones(0)}), rows, block_size=7
    )
    np.testing.assert_array_equal(found[0], rows)
    np.testing.assert_array_equal(found[1]["x"], np.multiply.outer(rows, np.ones((2, 3))))
    assert found[1]["empty"].shape == (1_001, 0)


def test_blocks_bound_memory():
    def wide(rows):
        return rmjax.batch_map(lambda x: jnp.sort(x * jnp.arange(10_000))[5], rows)

    memory = jax.jit(wide).lower(jnp.ones(100_000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50e6  # all at once would take 4e9


def test_batch_map_differentiates_and_checks_its_rows():
    slope = jax.grad(
        lambda a: rmjax.batch_map(lambda x: a * x, jnp.arange(5.0), block_size=2).sum()
    )
    assert slope(1.0) == 10
    with pytest.raises(ValueError, match="leading axis"):
        rmjax.batch_map(sum, (jnp.ones(2), jnp.ones(3)))


@pytest.mark.parametrize("shape", [(16,), (33,), (40, 3)])
def test_pseudo_random_draws_are_those_of_jax(key, shape):
    expected = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i), shape))(
        jnp.arange(999)
    )
    np.testing.assert_allclose(rmjax.drivers.draw(key, 999, shape), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("source", [drivers.sobol, drivers.pseudo_random])
def test_scenarios_in_blocks_are_the_sources_own(key, source):
    problem = rmjax.Problem(lambda z: z[0], lambda s, z: s + 0 * z[0], 1, 1)
    z = rmjax.scenarios(key, problem, 9_000, drivers=source)
    nested = rmjax.nested(outer=9_000, inner=1, drivers=source)(key, problem)
    np.testing.assert_allclose(z[:, 0], nested.losses, atol=1e-6)
