"""The scrambled nets, and the quantiles and choices of a pool."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rmjax.core._tail import var_and_es
from rmjax.sampling._drivers import scrambled_nets, turned
from rmjax.sampling._pool import Pool, summary_of, tail_weights


def points(key, stream, size, count):
    (net,) = scrambled_nets(key, stream, size)
    return net.normals(net.offsets(jnp.arange(count)), jnp.float32)


def test_each_column_of_a_net_has_one_point_in_each_cell(key):
    cells = np.floor(
        stats.norm.cdf(np.asarray(jax.jit(points, static_argnums=(2, 3))(key, 0, 40, 64), float))
        * 64
    )
    np.testing.assert_array_equal(np.sort(cells, axis=1), np.tile(np.arange(64), (40, 1)))


def test_a_point_is_normal_over_the_streams_in_sobols_columns_and_beyond(key):
    found = jax.jit(jax.vmap(lambda stream: points(key, stream, 1_030, 4)[::1_029, 3]))(
        np.arange(200)
    )
    assert min(stats.kstest(column, "norm").pvalue for column in found.T) > 1e-3


@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4))
def test_turning_is_a_rotation_that_leads_with_the_direction(entries):
    direction = np.array(entries, "float32")
    matrix = np.asarray(jax.jit(turned)(np.eye(4, dtype="float32"), direction))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(4), atol=1e-6)
    assert abs(matrix[:, 0] @ direction) == pytest.approx(np.linalg.norm(direction), rel=1e-5)


@given(st.integers(0, 2**16), st.sampled_from([0.013, 0.31]), st.sampled_from([1e-20, 1, 1e20]))
def test_a_pools_tail_is_that_of_the_definition(seed, tail, scale):
    generator = np.random.default_rng(seed)
    values = (scale * np.round(3 * generator.standard_t(2, 200))).astype("float32")
    masses = generator.dirichlet(np.ones(200)).astype("float32")
    var, shortfall = var_and_es(values, tail, masses)
    found = jax.jit(summary_of)(Pool(values, masses), jnp.array([tail]))[0]
    assert found[1] == var
    assert found[2] == pytest.approx(shortfall, rel=1e-4)
    inside = jax.jit(tail_weights)(values, masses, jnp.array([tail]))[1][0]
    assert inside.sum() == pytest.approx(tail, rel=1e-4)
