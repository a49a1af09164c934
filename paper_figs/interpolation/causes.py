"""Why the network misses the portfolio's delta: its inputs, its steps and its stopping rule."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import rmjax
from rmjax import annuities

from .._run import Run
from .._tables import Entry, Table, by_row, mean_of
from .._work import side_by_side
from . import experiments
from .experiments import METHODS, PAPER, TUNED, Sets

# A method, the cap on its ratios, its validation contracts, and other options.
_VARIANTS: dict[str, tuple[str, float, int, dict[str, Any]]] = {
    "The paper's settings": (PAPER, np.inf, 250, {}),
    "With a learning rate of 8": (PAPER, np.inf, 250, {"learning_rate": 8.0}),
    "With the ratios capped at 4": (PAPER, 4, 250, {}),
    "With both": (PAPER, 4, 250, {"learning_rate": 8.0}),
    "annuities.network": (TUNED, np.inf, 250, {}),
    "annuities.network, 1,000 to validate": (TUNED, np.inf, 1_000, {}),
}


def _capped(x: Array, cap: float) -> Array:
    return x.at[:, 4:6].set(jnp.minimum(x[:, 4:6], cap))


def table(run: Run) -> Table:
    def variants(key: PRNGKeyArray, draw: int, **_: int) -> dict[str, Any]:
        found = {}
        for row, (method, cap, held, options) in _VARIANTS.items():
            held, how = run.size(held, held // 2), METHODS[method]
            sample = experiments.sample(run, method, Sets((300, 200, held), (draw,) * 3))
            options = run.size({}, {"iterations": 1_500}) | options
            fit = how.fit(representatives=300, validation=held, **options)
            proxy = fit(key, rmjax.Sample(_capped(sample.x, cap), sample.y))
            x = _capped(annuities.attributes(experiments.portfolio(run), form=how.form), cap)
            errors = experiments.errors(rmjax.batch_map(proxy, x), experiments.truth(run))
            found[row] = errors["error"], errors["per_policy"], errors["per_policy"] / held**0.5
        return found

    def cell(draw: int) -> dict[str, np.ndarray]:
        return run.cell(f"causes-{draw}", variants, 1, draw=draw, **experiments.sizes(run))

    def figures(row: str) -> dict[str, Entry]:
        cells = side_by_side(cell, range(run.count(10)))
        errors, each, implied = np.concatenate([x[row] for x in cells]).T
        sizes = (Entry(round(x, 2)) for x in (np.mean(errors**2) ** 0.5, np.abs(errors).max()))
        found = mean_of(np.abs(errors)), *sizes, mean_of(each), mean_of(implied)
        return dict(zip(columns, found, strict=True))

    columns = "Mean absolute", "Root mean square", "Worst", "Per policy", "Implied"
    entries = by_row(list(_VARIANTS), columns, figures)
    note = (
        "Each repetition draws all three sets anew. Implied is the error per policy over the square"
        " root of the number of validation contracts."
    )
    return Table("Network", entries, (note,))
