"""The sizes of one run of the default estimator."""

import dataclasses

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """All that `rmjax.estimate` decides before it runs. Given again, it repeats the answer.

    It holds no arrays, so it passes through `jit` as a constant.

    Attributes:
        training: the calls of `inner` that the proxy is fitted to.
        checking: the most calls that then correct it.
        scenarios: if it is 0, those calls go to `rmjax.verify`. Otherwise they go to
            `rmjax.refine`, with this many scenarios.
        levels: the level of the result, and then any others.
        ranked: the scenarios that `refine` ranks by inner paths, or 0 for its own choice.
    """

    training: int
    checking: int
    scenarios: int = 0
    levels: tuple[float, ...] = (0.99,)
    ranked: int = 0
