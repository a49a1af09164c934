import jax
import numpy as np
import pytest

import rmjax
from rmjax import annuities
from rmjax.annuities import _monte_carlo


def test_tiles_give_each_contract_the_moments_of_its_own_paths(key, monkeypatch):
    """Several groups, tiles and chunks, each of which ends in padding."""
    monkeypatch.setattr(_monte_carlo, "_GROUPS", 2)
    monkeypatch.setattr(_monte_carlo, "_LARGE", 0)
    book, count = annuities.synthetic(key, 75), 1_100
    book = book.moved(np.where(np.arange(75) == 7, 0, 1))
    found = annuities.monte_carlo(key, book, scenarios=count)

    keys = [jax.random.fold_in(key, year) for year in range(book.horizon)]
    z = np.array([rmjax.drivers.draw(year, count, ()) for year in keys]).T

    def path(growth):
        return jax.jvp(lambda move: annuities.benefits(book.moved(move), growth), (1.0,), (1.0,))

    for name, x in zip(
        ("value", "delta"), jax.jit(jax.vmap(path))(np.exp(0.01 + 0.2 * z)), strict=True
    ):
        for (mean, error), paths in (found.contracts[name], x), (found.totals[name], x.sum(axis=1)):
            paths = np.asarray(paths, float)
            assert mean == pytest.approx(paths.mean(axis=0), rel=1e-4, abs=0.01)
            assert error == pytest.approx(
                paths.std(axis=0, ddof=1) / count**0.5, rel=1e-3, abs=0.01
            )
