"""Risk measures besides VaR and ES, for `rmjax.estimate(measures=...)` and for given losses.

A measure is any JAX function `f(losses, weights)` that gives one number. To set an option of these,
use `functools.partial(rmjax.measures.expectile, level=0.995)`.
"""

from .core._other_measures import Measure, entropic, expectile, loss_probability, spectral

__all__ = ["Measure", "entropic", "expectile", "loss_probability", "spectral"]
