import jax
import numpy as np
import pytest

import rmjax
from rmjax import proxies
from rmjax.proxies._standard import row_loss
from rmjax.proxies.networks import _deep


@pytest.mark.parametrize(
    ("hidden", "activation", "output", "columns", "transform"),
    [
        ((5, 4), "softplus", "identity", (), proxies.differential),
        ((5,), "softplus", "exp", (2,), proxies.differential),
        ((3,), "tanh", "identity", (2,), lambda fit: proxies.differential(fit, per_input=False)),
        ((), "relu", "exp", (), lambda fit: fit),
    ],
)
def test_the_loss_by_columns_is_that_of_the_flax_layers(
    key, hidden, activation, output, columns, transform
):
    rng, seen = np.random.default_rng(0), []
    x, y = rng.standard_t(3, (21, 3)), 3 + rng.normal(size=(21, *columns))
    sample = rmjax.Sample(x, y, rng.normal(size=(21, *columns, 3)), weights=rng.uniform(size=21))

    def spy(key, sample):
        seen.append(sample)
        raise InterruptedError

    with pytest.raises(InterruptedError):
        transform(spy)(key, sample)
    kind = _deep.Architecture(hidden, activation, False, 0.0)
    _, task, rows, start = _deep._prepare(key, seen[0], kind, output, 0, None)

    def by_rows(parameters):
        network = task.freeze(parameters, rows)
        return rows.p @ jax.vmap(lambda row: row_loss(network.evaluate, task.weights, row))(rows)

    found = jax.jit(jax.value_and_grad(task.batch_loss))(start, rows, key)
    expected = jax.jit(jax.value_and_grad(by_rows))(start)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=2e-5)
