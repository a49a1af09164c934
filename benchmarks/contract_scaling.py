"""Ten times the paths, and ten times the dates, for a put's price and for its exposure.

The regression has a quarter as many paths as the result.
"""

import functools

import jax

import rmjax

from ._sides import Records, Work, use_devices


def side(exposure: bool, dates: int, paths: int, _: Records) -> Work:
    use_devices(1)  # the blocks go to threads
    put, key = rmjax.problems.bermudan_put(dates=dates), jax.random.key(0)
    sizes = {"paths": paths, "training": paths // 4}
    if exposure:
        return Work(lambda: rmjax.exposure(**sizes)(key, put, exercisable=True))
    return Work(lambda: rmjax.early_exercise(**sizes, inner=0)(key, put))


SIDES = {
    f"{label}, {dates} dates, {paths:,} paths": functools.partial(side, exposure, dates, paths)
    for label, exposure in (("Price", False), ("Exposure", True))
    for dates, paths in ((50, 2**16), (50, 10 * 2**16), (500, 2**16))
}
