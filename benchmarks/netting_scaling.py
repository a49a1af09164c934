"""Ten times the dates, the paths and the swaps, for an exposure with collateral and initial margin.

The regression has a quarter as many paths as the result. The last side has the default settings.
"""

import functools

import jax

import rmjax

from . import _swaps
from ._sides import Records, Work, use_devices

MARGINED = {"threshold": 0.0, "margin_period": 10 / 250, "initial_margin": 0.99}


def side(swaps: int, dates: int, paths: int | None, _: Records) -> Work:
    use_devices(1)  # the blocks go to threads
    book = _swaps.contracts(_swaps.trades(swaps), dates // 10)
    settings = {} if paths is None else MARGINED | {"paths": paths, "training": paths // 4}
    return Work(lambda: rmjax.exposure(**settings)(jax.random.key(0), book), repeats=1)


SIDES = {
    f"{swaps:,} swaps, {dates} dates, {paths:,} paths": functools.partial(side, swaps, dates, paths)
    for swaps, dates, paths in (
        (20, 10, 8_192),
        (20, 100, 8_192),
        (20, 10, 81_920),
        (200, 10, 8_192),
    )
} | {"1,000 swaps, 120 dates, defaults": functools.partial(side, 1_000, 120, None)}
