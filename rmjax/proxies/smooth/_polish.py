"""A last regression that corrects a network's conditional value, and leaves its martingale alone.

A network spends its units on the inner noise, which is most of the labels' variance. So its
conditional value is a little biased, and misses kinks. Its residuals are therefore regressed on
functions of the known inputs alone. Their derivatives to those inputs show a bias far more clearly
than their values do, so each kind of label is weighted by the inverse of its own variance.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._internal._arrays import matmul
from ..._internal._steps import step
from ..closed_form._relu_loss import Layers
from ._projection import Labels, equations, fixed_products, least_ridge, solved, with_lines
from ._table import Table
from ._training import Setting, Trained, averaged, values_of

KNOTS = 32
_MOST_DIRECTIONS, _FOLDS, _KNOT_ROWS = 4, 4, 2_048
_MOST_WEIGHT = 1e3  # of a derivative beside a value
_LEAST_GAIN = 0.5  # in held-out squared error, as a multiple of one row's
_OFF = 1e12  # a penalty that removes a term


@step
def polish(tables: Table, settings: Setting, trained: Trained) -> Layers:
    """Further units for a stack of one network, which read only the known inputs.

    With derivatives it gains the conditional value of each of its units. If cross-validation finds
    that they help, it also gains smoothing splines along its steepest directions.
    """
    setting, (layers, basis, *_) = jax.tree.map(lambda x: x[0], (settings, trained))
    table, on_slopes = tables.view(setting.view), setting.derivatives > 0
    values, slopes = values_of(layers, table.x)
    misses, q = table.y - values, table.q / (jnp.sum(table.q) + 1e-30)
    noise = matmul(table.p, misses**2) + 1e-30
    # A basis of the known inputs that it uses, along which the slopes' residuals are uncorrelated.
    basis = basis * table.known[:, None]
    sizes, turn = jnp.linalg.eigh(matmul(basis.T, basis))
    basis = matmul(basis, turn * jnp.where(sizes > 1e-5 * sizes[-1], sizes, jnp.inf)[None] ** -0.5)
    gaps = matmul(table.dydx - slopes, basis)
    variances, turn = jnp.linalg.eigh(matmul(gaps.T * q[None], gaps))
    basis, gaps = matmul(basis, turn), matmul(gaps, turn)
    trust = on_slopes * noise / (jnp.abs(variances) + noise / _MOST_WEIGHT)
    x, mean = matmul(table.x, basis), averaged(layers, table)

    steepest = matmul(values_of(mean, table.x[:1_024])[1], basis) * (table.p[:1_024, None] > 0)
    splines, roughness = _spline_units(x[:_KNOT_ROWS], table.p[:_KNOT_ROWS] > 0, steepest)
    echoes = jnp.vstack([matmul(basis.T, mean.hidden[:-1]), mean.hidden[-1:]])
    rows = Labels(jnp.pad(x, ((0, 0), (0, 1)), constant_values=1), misses, table.p, gaps, q)
    last = _regressed(jnp.hstack([echoes, splines]), rows, trust, roughness, setting.rows, noise)

    width = echoes.shape[1] + KNOTS
    hidden = jnp.hstack([mean.hidden, jnp.vstack([matmul(basis, splines[:-1]), splines[-1:]])])
    return Layers(hidden, last[:width], jnp.append(matmul(basis, last[width:-1]), last[-1]))


def _spline_units(
    x: Float[Array, "n size"], live: Bool[Array, " n"], slopes: Float[Array, "m size"]
) -> tuple[Float[Array, "size+1 knots"], Float[Array, " knots"]]:
    """Units that bend at knots along the main slopes, and each one's mean squared curvature."""
    sizes, vectors = jnp.linalg.eigh(matmul(slopes.T, slopes))
    count = jnp.clip(jnp.sum(sizes > 0.05 * sizes[-1]), 1, _MOST_DIRECTIONS)
    vectors = vectors[:, ::-1][:, :_MOST_DIRECTIONS]
    places = jnp.sort(jnp.where(live[:, None], matmul(x, vectors), jnp.inf), axis=0)
    knot, each = jnp.arange(KNOTS) // count, -(-KNOTS // count)
    which, last = jnp.arange(KNOTS) % count, jnp.sum(live) - 1
    # Each knot, its neighbours, and the two ends: halfway between quantiles and even spacing.
    numbers = jnp.stack([knot, knot + 1, knot + 2, 0 * knot, 0 * knot + each + 1])
    shares = (numbers / (each + 1)).astype(x.dtype)
    quantiles = places[jnp.round((0.001 + 0.998 * shares) * last).astype(int), which[None]]
    low, high = quantiles[3:4], quantiles[4:]
    before, knots, after = (quantiles[:3] + low + shares[:3] * (high - low)) / 2
    widths = jnp.maximum(0.3 * (after - before), 1e-2)
    return jnp.vstack([vectors[:, which], -knots[None]]) / widths[None], widths**-3


def _regressed(
    hidden: Array, rows: Labels, trust: Array, roughness: Array, count: Array, noise: Array
) -> Float[Array, " terms"]:
    """The last layer, with splines if cross-validation finds a penalty under which they help."""
    folds = jax.tree.map(lambda x: x.reshape(-1, _FOLDS, *x.shape[1:]).swapaxes(0, 1), rows)
    on_slopes = jnp.any(trust > 0)
    each = jnp.minimum(count // _FOLDS + 1, folds.y.shape[1])
    grams, moments = jax.lax.map(
        lambda x: equations(hidden, x, fixed_products(x, each), trust, each), folds
    )
    gram, moment = jnp.sum(grams, axis=0), jnp.sum(moments, axis=0)
    ones, least = jnp.ones_like(hidden), least_ridge(hidden, trust)

    def penalty(strength: Array) -> Array:
        echoes = ones[0, :-KNOTS] * jnp.where(on_slopes, 1, _OFF * count)
        linear = ones[:, 0] * jnp.where(on_slopes, 0, strength)
        return jnp.concatenate([echoes, strength * roughness, linear]) / count

    def gain(pair: tuple[Array, Array]) -> Array:
        own, target = grams[pair[1]], moments[pair[1]]
        last = solved(gram - own, moment - target, penalty(pair[0]), least)
        return matmul(2 * target - matmul(own, last), last)

    strengths = jnp.array([_OFF**1.5, *(10.0**k for k in range(-4, 5))], gram.dtype)
    pairs = jnp.repeat(strengths, _FOLDS), jnp.tile(jnp.arange(_FOLDS), len(strengths))
    gains = jnp.nan_to_num(
        jnp.sum(jax.lax.map(gain, pairs).reshape(-1, _FOLDS), axis=1), nan=-jnp.inf
    )
    best = jnp.argmax(gains.at[0].add(_LEAST_GAIN * noise / count))
    return with_lines(hidden, solved(gram, moment, penalty(strengths[best]), least))
