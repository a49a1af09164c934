import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rmjax.decisions._grid import place_grid


@jax.jit
def interpolated(sample):
    """A bilinear function at the sample's points, from the nodes and directly."""
    grid = place_grid(sample, 256)

    def function(x):
        return 1 + 2 * x[0] - x[1] + x[0] * x[1]

    table = jax.vmap(function)(grid.nodes(256))
    found = jax.vmap(grid.interpolate, (None, None, 0))(table, 0, sample)
    return found, jax.vmap(function)(sample), grid.counts()


@given(st.integers(0, 1_000), st.integers(1, 12), st.floats(0.1, 1.5))
def test_a_lattice_is_kept_and_bilinear_functions_are_exact(seed, levels, skew):
    random = np.random.default_rng(seed)
    sample = np.stack([random.lognormal(0, skew, 512), 0.3 * (np.arange(512) % levels) - 1], 1)
    found, exact, counts = interpolated(sample.astype(np.float32))
    np.testing.assert_allclose(found, exact, atol=1e-4 * np.abs(exact).max())
    assert counts.tolist() == [256 // levels, levels]
