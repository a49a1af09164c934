"""The steps of `rmjax.estimate`, to compose in your own way.

`plan_for` decides the sizes, `learn` fits a proxy, `replicate` checks it on fresh paths, and
`report` gives the `Risk`. After `learn`, `with_fit` makes any fit the proxy.
"""

from .estimators.engine._learn import Learned, learn
from .estimators.engine._own_fit import with_fit
from .estimators.engine._plan import plan_for
from .estimators.engine._replicate import Replicates, replicate
from .estimators.engine._report import report
from .estimators.engine._rounds import Guide

__all__ = ["Guide", "Learned", "Replicates", "learn", "plan_for", "replicate", "report", "with_fit"]
