"""A twin network on 1,024 samples against a plain one on 65,536, one change at a time.

The changes lead from our training to that of the authors' public notebook.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray, PyTree

import rmjax
from rmjax import proxies

from .._run import Run
from .._tables import Entry, Table, grid, mean_of
from .networks import FITS, get_problem, states, values_and_deltas

_PROBLEM = "basket-7"
# The authors' learning rate, against the share of the training that is done.
_SHARES, _RATES = (0, 0.2, 0.6, 0.9, 1), (1e-8, 0.1, 0.01, 1e-6, 1e-8)
_OURS = {"validation": True, "width": 1.0} | dict.fromkeys(("schedule", "fan_in", "box", "exact"))
_CHANGES: dict[str, dict[str, Any]] = {
    "Our training": _OURS,
    "and no held-out rows or averaging": {"validation": False},
    "and their epochs, batches and rates": {"schedule": True},
    "and weights scaled by their inputs": {"fan_in": True},
    "and their wider training states": {"width": 1.5},
    "and their test states": {"box": True},
    "Our training, with true values as labels": _OURS | {"exact": True},
}


def _their_adam(steps: int) -> optax.GradientTransformation:
    return optax.adam(lambda step: jnp.interp(step / steps, jnp.array(_SHARES), jnp.array(_RATES)))


def _from_fan_in(steps: int) -> optax.GradientTransformation:
    """The first step, whose rate is nil, turns Xavier's variance into one over a layer's inputs."""

    def update(moves: PyTree, first: Any, weights: PyTree = None) -> tuple[PyTree, Any]:
        def move(step: jax.Array, w: jax.Array) -> jax.Array:
            return step + first * ((sum(w.shape) / 2 / len(w)) ** 0.5 - 1) * w * (w.ndim == 2)

        return jax.tree.map(move, moves, weights), jnp.bool(False)

    rescale = optax.GradientTransformation(lambda _: jnp.bool(True), update)
    return optax.chain(_their_adam(steps), rescale)


def _network(rows: int, validation: bool, schedule: bool, fan_in: bool, **options: Any) -> Any:
    if not validation:
        options |= {"validation": 0, "averaging": False}
    if schedule:
        optimizer = _from_fan_in if fan_in else _their_adam
        theirs = {"epochs": 100, "batch_size": max(256, rows // 16), "optimizer": optimizer}
        options = theirs | options
    return proxies.mlp(**options)


def _test_states(box: bool) -> jax.Array:
    """From the model's law, or as the authors' are: each stock uniform, whatever the others do."""
    x = states(_PROBLEM, 1_024)
    reach = 50 * (1 + ((x.shape[1] - 1) / 12) ** 0.5 / 2)
    uniform = jax.random.uniform(jax.random.key(1), x.shape, minval=-reach, maxval=reach)
    return 100 + uniform if box else x


def contest(key: PRNGKeyArray, sizes: dict[str, int], options: dict[str, int]) -> dict[str, Any]:
    """The errors in values and deltas after each change, all from the same keys."""
    problem, found, now = get_problem(_PROBLEM), {}, {}
    sample_key, fit_key = jax.random.split(key)
    for row, change in _CHANGES.items():
        now |= change
        source, x = rmjax.antithetic(problem), _test_states(now["box"])
        source = source if now["width"] == 1 else rmjax.widened(source, now["width"])
        truth = values_and_deltas(problem.exact, x)
        for fit, rows in sizes.items():
            drawn = rmjax.simulate(sample_key, source, rows, derivatives=fit == "twin")
            true = rmjax.batch_map(problem.exact, drawn.x)
            y = true if now["exact"] else drawn.y
            network = _network(rows, now["validation"], now["schedule"], now["fan_in"], **options)
            proxy = FITS[fit](network)(fit_key, rmjax.Sample(drawn.x, y, drawn.dydx))
            squares = (values_and_deltas(proxy, x) - truth) ** 2
            found[f"{row}/{fit}"] = np.sqrt([squares[:, 0].mean(), 1e4 * squares[:, 1:].mean()])
            if fit == "twin":
                found[f"{row}/floor"] = np.std(y - true) / rows**0.5
    return found


def table(run: Run) -> Table:
    sizes = run.size({"twin": 1_024, "plain": 65_536}, {"twin": 256, "plain": 256})
    options = run.size({}, {"epochs": 3})

    def entry(row: str, column: tuple[str, int]) -> Entry:
        found = run.cell("causes", contest, run.count(8), sizes=sizes, options=options)
        figures = found[f"{row}/{column[0]}"]
        return mean_of(figures.reshape(len(figures), -1)[:, column[1]])

    columns = {
        f"{fit.capitalize()}: {error}": (fit, place)
        for place, error in enumerate(("value", "100 x delta"))
        for fit in sizes
    }
    entries = grid(list(_CHANGES), columns | {"Floor": ("floor", 0)}, entry)
    note = (
        'A row that starts with "and" keeps the changes above it. Floor is the standard error of'
        " the mean of the twin's labels."
    )
    return Table("Training", entries, (note,))
