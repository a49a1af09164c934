"""Fits, `(key, Sample) -> Proxy`, and their transformations, `Fit -> Fit`.

They are listed in `__init__.pyi`, and each loads on first use. `_fit.py` says how to add one.

    closed_form/   polynomials and ReLU networks, most with a closed-form mean under normal inputs
    networks/      deep and recurrent networks, and the shallow one of `rmjax.estimate`
    spatial/       kernel methods and Gaussian processes
    transforms/    fits that are made from other fits
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
