"""Variable projection: L-BFGS moves the hidden layer, and the last one is solved at every step.

Golub and Pereyra, *The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate*. It needs about a tenth of the iterations of moving both layers at once.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._internal._progress import announce
from ._relu_loss import Layers
from ._smooth_kernels import BLOCK, activations

_WINDOW = 5  # iterations between looks at the held-out rows
_PATIENCE = 3
_TOLERANCE = 1e-4  # on the loss's logarithm, over three windows


class Labels(NamedTuple):
    """Standardised rows. `x` ends with a 1, and `p` and `q` weigh values and derivatives."""

    x: Float[np.ndarray, "n inputs+1"]
    y: Float[np.ndarray, " n"]
    p: Float[np.ndarray, " n"]
    dydx: Any = None  # [n, inputs], or None
    q: Any = None  # [n], or None

    def take(self, part: slice) -> "Labels":
        return Labels(*(None if x is None else x[part] for x in self))  # type: ignore[arg-type]


class Objective:
    """The weighted squared errors on some rows. `weights` are those of each input's derivative."""

    def __init__(self, rows: Labels, weights: Float[np.ndarray, " inputs"] | None) -> None:
        rows = rows._replace(p=rows.p / max(rows.p.sum(), 1e-30))
        if rows.q is not None:
            rows = rows._replace(q=rows.q / max(rows.q.sum(), 1e-30))
        self.count, self.dtype, self.weights = len(rows.y), rows.x.dtype, weights
        self.blocks = [rows.take(slice(i, i + BLOCK)) for i in range(0, self.count, BLOCK)]

    def equations(self, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """Both sides of the last layer's normal equations, in float64, and the activations."""
        (size, width), units = hidden.shape, []
        values, slopes = np.zeros((width + size + 1,) * 2), np.zeros((width + size,) * 2)
        for (x, y, p, dydx, q), own in zip(self.blocks, self._units(hidden), strict=True):
            units.append(own)
            values += _gram(p, own[0], x, y[:, None])
            if dydx is not None:
                slopes += _gram(q, own[1], dydx, x[:, -1:])
        gram, moment = values[:-1, :-1], values[:-1, -1]
        if self.weights is not None:
            # A feature's gradient is its step, which is 1 for the inputs, times a column of this.
            directions = np.hstack([hidden[:-1], np.eye(size - 1, size)])
            steps, weighted = np.r_[:width, np.full(size, -1)], self.weights[:, None] * directions
            gram = gram + slopes[np.ix_(steps, steps)] * (directions.T @ weighted)
            moment = moment + np.sum(slopes[steps, width:-1] * weighted.T, axis=1)
        return gram, moment, units

    def solved(self, hidden: np.ndarray, ridge: float) -> tuple[Layers, list[Any]]:
        """The best last layer, and the units' activations."""
        (size, width), (gram, moment, units) = hidden.shape, self.equations(hidden)
        last = np.linalg.solve(gram + np.diag(np.r_[[ridge] * width, [1e-12] * size]), moment)
        return Layers(hidden, last[:width], last[width:]), units  # type: ignore[arg-type]

    def loss(self, layers: Layers, units: Any = None) -> tuple[float, np.ndarray]:
        """The loss, and its gradient to the hidden layer."""
        hidden, amounts, linear = (np.asarray(x, self.dtype) for x in layers)
        weights = None if self.weights is None else self.weights.astype(self.dtype)
        loss, gradient = 0.0, np.zeros(hidden.shape)
        for (x, y, p, dydx, q), (values, steps, bumps) in zip(
            self.blocks, units or self._units(hidden), strict=True
        ):
            miss = values @ amounts + x @ linear - y
            loss += float((p * miss) @ miss)
            gradient += (x * (p * miss)[:, None]).T @ steps
            if dydx is not None:
                gaps = steps @ (hidden[:-1] * amounts).T + linear[:-1] - dydx
                pushes = gaps * weights * q[:, None]
                loss += float(np.vdot(pushes, gaps))
                gradient += x.T @ ((pushes @ hidden[:-1]) * bumps)
                gradient[:-1] += pushes.T @ steps
        return loss, 2 * gradient * amounts

    def _units(self, hidden: np.ndarray) -> Any:
        return activations([block.x for block in self.blocks], hidden.astype(self.dtype))


def _gram(weights: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    table = np.concatenate(columns, axis=1, dtype=float)
    table *= np.sqrt(weights, dtype=float)[:, None]
    return table.T @ table


def least_ridge(dtype: Any) -> float:
    """It keeps the amounts so small that the units' rounding errors do not show."""
    return float(np.finfo(dtype).eps) ** 1.3


def train(
    start: np.ndarray, seen: Objective, unseen: Objective | None, decay: float, most: int
) -> tuple[np.ndarray, float, int]:
    """Minimise `log(loss) + decay * |weights|^2 / rows`. Any `unseen` rows choose where to stop.

    The result is the hidden layer, its loss, and the number of iterations.
    """
    from scipy.optimize import minimize

    penalty, least = decay / seen.count, least_ridge(seen.dtype)
    best: tuple[float, Any, float] = np.inf, None, 0.01

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        layers, units = seen.solved(point.reshape(start.shape).copy(), penalty * best[2] + least)
        loss, gradient = seen.loss(layers, units)
        amounts = np.vdot(layers.amounts, layers.amounts)
        loss += least * (amounts + 1e-3)
        decayed = np.r_[point[: -start.shape[1]], np.zeros(start.shape[1])]
        value = np.log(loss) + penalty * (decayed @ decayed + amounts)
        if not np.isfinite(value):
            return 1e3, np.zeros_like(point)
        if value < best[0]:
            best = value, layers, loss
        return value, gradient.ravel() / loss + 2 * penalty * decayed

    values: list[float] = []
    checked: list[tuple[float, Any]] = []

    def watch(_: Any) -> None:
        values.append(best[0])
        if len(values) % _WINDOW:
            return
        announce("Fitting", len(values), most)
        if unseen is not None:
            checked.append((unseen.loss(best[1])[0], best))
            if np.argmin([loss for loss, _ in checked]) < len(checked) - _PATIENCE:
                raise StopIteration
        if len(values) > 3 * _WINDOW and values[-3 * _WINDOW] - values[-1] < _TOLERANCE:
            raise StopIteration

    options = {"maxiter": most, "maxfun": 2 * most + 10, "maxcor": 20, "ftol": 0, "gtol": 0}
    objective(point := start.ravel())  # its loss sets the first ridge
    minimize(objective, point, jac=True, method="L-BFGS-B", callback=watch, options=options)
    announce("Fitting", most, most)
    if unseen is not None:
        best = min([*checked, (unseen.loss(best[1])[0], best)], key=lambda pair: pair[0])[1]
    return best[1].hidden, best[2], len(values)
