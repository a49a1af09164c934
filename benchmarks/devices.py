"""Nested simulation on one CPU device and on two, with a core for each.

Left both cores, XLA runs the larger loops of a single device on two threads, so that is shown too.
"""

import functools
import os

import jax

import rmjax

from ._sides import Records, Work, use_devices

SIZES = {"gmwb": {"outer": 2_048, "inner": 50}, "insurance-40": {"outer": 10_000, "inner": 100}}


def nested(name: str, devices: int, cores: int, _: Records) -> Work:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    use_devices(devices)
    problem, estimator = rmjax.problems.get(name), rmjax.nested(**SIZES[name])
    return Work(
        lambda: estimator(jax.random.key(0), problem), lambda risk: {"ES": risk.expected_shortfall}
    )


SIDES = {
    f"{name}: {label}": functools.partial(nested, name, *counts)
    for name in SIZES
    for label, counts in {
        "one device": (1, 1),
        "one device, two cores": (1, 2),
        "two devices": (2, 2),
    }.items()
}
