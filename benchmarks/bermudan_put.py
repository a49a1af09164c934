"""Longstaff and Schwartz's put at a spot of 36, with 50 dates, in double precision.

QuantLib has antithetic paths and a cubic. The side `rmjax` has few paths, to come near QuantLib's
error from below. The RMSE is over the calls, from a grid's 4.4778.
"""

import functools

import rmjax

from ._exercise import judged, ours, quantlib_stock
from ._sides import Records, Work

TRUTH = 4.4778


def quantlib(_: Records) -> Work:
    import QuantLib as ql

    process, exercise = quantlib_stock(36, 0.06, 0, 1)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), exercise)
    sizes = {"timeSteps": 50, "requiredSamples": 2**18, "nCalibrationSamples": 2**15}

    def price(seed: int) -> tuple[float, float]:
        settings = {"antitheticVariate": True, "polynomOrder": 3, "seed": seed} | sizes
        option.setPricingEngine(ql.MCAmericanEngine(process, "pseudorandom", **settings))
        return option.NPV(), option.errorEstimate()

    return judged(price, TRUTH, 3)


side = functools.partial(ours, rmjax.problems.bermudan_put, TRUTH)
SIDES = {
    "rmjax": functools.partial(side, {"paths": 2**12, "training": 2**12, "inner": 0}),
    "rmjax, defaults": functools.partial(side, {}),
    "QuantLib": quantlib,
}
