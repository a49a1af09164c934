"""The call on the largest of five stocks, with nine dates, in double precision.

QuantLib has antithetic paths and a cubic. The side `rmjax` has few paths, to come near QuantLib's
error from below. The RMSE is over the calls, from 26.156, the middle of the published interval.
"""

import functools

import numpy as np

import rmjax

from ._exercise import judged, ours, quantlib_stock
from ._sides import Records, Work

TRUTH = 26.156


def quantlib(_: Records) -> Work:
    import QuantLib as ql

    process, exercise = quantlib_stock(100, 0.05, 0.1, 3)
    stocks = ql.StochasticProcessArray([process] * 5, np.eye(5).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, exercise)
    sizes = {"timeSteps": 9, "requiredSamples": 2**16, "nCalibrationSamples": 2**14}

    def price(seed: int) -> tuple[float, float]:
        settings = {"antitheticVariate": True, "polynomOrder": 3, "seed": seed} | sizes
        option.setPricingEngine(ql.MCAmericanBasketEngine(stocks, "pseudorandom", **settings))
        return option.NPV(), option.errorEstimate()

    return judged(price, TRUTH, 3)


side = functools.partial(ours, rmjax.problems.max_call, TRUTH)
SIDES = {
    "rmjax": functools.partial(side, {"paths": 2**14, "training": 2**13, "inner": 0}),
    "rmjax, defaults": functools.partial(side, {}),
    "QuantLib": quantlib,
}
