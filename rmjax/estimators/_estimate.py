"""The recommended estimator: a composition of public parts, with nothing to tune."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from .. import proxies
from .._internal._arrays import replace
from .._internal._checks import require_count
from .._internal._keys import split
from ..core._problem import Problem, require_problem
from ..core._risk import Estimator, Risk
from ..sampling._samplers import checked_derivatives, sampler
from ..sampling._scenarios import require_levels
from .methods._regression import regress
from .methods._stages import two_stage
from .steps._budget import needs_stages, ranking_fit, split_budget, stage_sizes
from .steps._focus import tail_focused
from .steps._verify import verify
from .transforms._gradient import with_gradient
from .transforms._tolerance import to_tolerance

_MINIMUM_BUDGET = 200
_FIRST_BUDGET = 4_000


def estimate(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    budget: int = 10_000,
    level: float = 0.99,
    levels: Sequence[float] = (),
    tolerance: float | None = None,
) -> Risk:
    """A problem's risk, with its standard errors, from at most `budget` calls of `inner`.

    1. It draws Sobol rows with pathwise derivatives, and keeps those that pass a test. After a
       pilot, most rows are chosen from the tail of a large pool of outer scenarios.
    2. It tries networks on the drivers and on the state, with and without derivatives, and fits the
       one that best predicts held-out rows.
    3. It measures that proxy on a fresh pool, and corrects it with fresh losses. These also give
       `standard_errors`, and a conservative 95% `interval` for the expected shortfall.

    The manual shows this composition, which you can paste and change. A call with its gradient
    counts as one evaluation. `diagnostics` has `"gradient_evaluations"`, `"used_derivatives"`, any
    `"objection"` to them, the chosen `"fit"`, every candidate's `"held_out_errors"`, and the number
    of outer `"scenarios"` that were measured. It chooses its own sampling, and so sets aside a
    problem's tilt. `risk.proxy` is the best proxy of the drivers, for `rmjax.value_process` and the
    like, even where one of the state was better and gave `risk.conditional_value`.

    A problem of over 20,000 drivers that are `shared`, such as `gmwb`, goes to `two_stage` instead,
    with a regression as its proxy. It then has no errors, and needs a budget of millions.

    It runs under `jit` and `vmap`, where `risk.verdicts` stand for its warnings, and `jax.grad`
    gives its figures' sensitivities, as in `with_gradient`. Only a `tolerance` or a NumPy model
    needs Python. For a transformation, `functools.partial(estimate, budget=...)` is an estimator.

    Args:
        levels: further levels to measure with the same proxy. `risk.levels` has a `Risk` for each.
        tolerance: stop once the capital's standard error is under this share of it. `budget` is
            then the cap, and a warning says if it came first.
    """
    require_problem(problem)
    level, *others = require_levels([level, *levels])
    require_count(budget, "budget", _MINIMUM_BUDGET * problem.cost)
    problem = replace(problem, tilts={})
    if needs_stages(problem):
        if others or tolerance is not None:
            raise ValueError("This problem goes to two_stage, which takes no levels or tolerance.")
        sizes = stage_sizes(problem, budget // problem.cost, level)
        staged = two_stage(ranking_fit(problem, sizes["outer"]), level=level, **sizes)
        return with_gradient(staged)(key, problem)

    def default(budget: int) -> Estimator:
        return _composition(problem, budget, level, others)

    if tolerance is None:
        return default(budget)(key, problem)
    start = _FIRST_BUDGET * problem.cost
    return to_tolerance(default, tolerance=tolerance, budget=budget, start=start)(key, problem)


def _composition(problem: Problem, budget: int, level: float, levels: list[float]) -> Estimator:
    training, checking = split_budget(problem, budget)
    rows = checked_derivatives(sampler(derivatives=True))
    fit = proxies.best_network()
    focused = tail_focused(rows, fit, level=[level, *levels])
    learn = regress(fit, focused, samples=training, level=level, outer=2**14)

    def estimator(key: PRNGKeyArray, problem: Problem) -> Risk:
        first, second = split(key)
        return verify(second, problem, learn(first, problem), samples=checking, levels=levels)

    return with_gradient(estimator)
