"""The whole products on which the default estimator is measured."""

import jax
import numpy as np
import pytest

from paper_figs.products import keyed_models, tables

MODELS = tables.MODELS | keyed_models.MODELS


@pytest.mark.parametrize("name", MODELS)
def test_the_formula_is_the_mean_of_the_payoff(name):
    problem, generator = MODELS[name](), np.random.default_rng(0)
    scenarios = generator.standard_normal((4_096, *problem.outer_shape), "float32")
    count = min(2**22 // int(np.prod(problem.inner_shape)), 2**14 if problem.keyed else 2**17)
    paths = generator.standard_normal((count, *problem.inner_shape), "float32")
    values = np.asarray(jax.jit(jax.vmap(lambda z: problem.exact(problem.outer(z))))(scenarios))
    payoff = jax.jit(jax.vmap(lambda x, z: problem.inner(problem.outer(x), z), (None, 0)))
    for index in np.argsort(values)[[400, 2_048, -40, -1]]:
        losses = np.asarray(payoff(scenarios[index], paths), float)
        assert abs(losses.mean() - values[index]) <= 4 * losses.std() / count**0.5
