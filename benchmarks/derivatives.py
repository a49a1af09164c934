"""The cost of a sample with pathwise derivatives, over that of one without."""

import functools
import timeit
from typing import Any

import jax

import rmjax

from ._sides import Records, Work


def simulation(name: str, inputs: Any, _: Records, **parameters: Any) -> Work:
    problem = rmjax.problems.get(name, **parameters)

    def run(derivatives: bool = True) -> rmjax.Sample:
        count = min(2**23 // problem.dimension, 2**18)
        sample = rmjax.simulate(
            jax.random.key(0), problem, count, inputs=inputs, derivatives=derivatives
        )
        return jax.block_until_ready(sample)

    def check(sample: rmjax.Sample) -> dict[str, float]:
        plain, both = (
            min(timeit.repeat(functools.partial(run, d), number=1)) for d in (False, True)
        )
        return {"derivatives": sample.x.shape[1], "times the cost without": round(both / plain, 1)}

    return Work(run, check)


SIDES = {
    "basket of 300": functools.partial(simulation, "basket", "state", dimension=300),
    **{
        name: functools.partial(simulation, name, "state")
        for name in ("autocallable", "netting-set")
    },
    **{
        name: functools.partial(simulation, name, "drivers") for name in ("call-40", "insurance-40")
    },
}
