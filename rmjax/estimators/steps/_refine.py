"""A proxy's risk, refined by rounds of very many cheap evaluations."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from ... import proxies
from ..._internal._arrays import replace
from ..._internal._checks import is_traced, require, require_count
from ..._internal._keys import fold_in
from ..._internal._steps import on_device
from ...core._other_measures import Measure, require_measures
from ...core._problem import Problem, driver_dtype, require_problem
from ...core._proxy import Fit, require_fit
from ...core._risk import Risk
from ...sampling._pool import tails_of
from ...sampling._scenarios import require_levels
from ...sampling._shift_search import find_source
from ...sampling._simulate import state_size
from ...sampling._tiles import SCHEMES, chunk_pieces
from ._any_measure import Evidence, with_measures
from ._rounds import LEAST_SAMPLES, Rounds, Simulation, can_refine
from ._settle import fresh_means, settled_figures
from ._tally import measure_pool
from ._value import value_of
from ._verify import reported

_SEARCH_ROWS, _LEAST_RANKED = 4_096, 2_048


def refine(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    samples: int,
    scenarios: int = 2**20,
    ranked: int = 0,
    fit: Fit | None = None,
    levels: Sequence[float] = (),
    measures: Mapping[str, Measure] | None = None,
) -> Risk:
    """`verify` for a model so cheap that it can be run millions of times, at its own speed.

    Groups of 32 scenarios share Sobol paths, in five rounds.

    1. A trial finds whether the paths are best drawn as they come, led by the proxy's steepest
       direction, turned along several, or stretched there too.
    2. Thousands of scenarios, many of which the proxy calls safe, are simulated. Their means show
       where the tail really is, and the later scenarios are aimed there.
    3. A new proxy is fitted to means over many paths.
    4. In new scenarios, means correct that proxy by as much as is not noise, and more paths go to
       those near the edge of the tail. That settles which scenarios are in it.
    5. About half of the samples value that tail, in independent scramblings that give the errors.

    The new proxy is a control variate for the choice of scenarios. The result has it as its
    `conditional_value`, and keeps the `proxy` of `risk`. `diagnostics["paths"]` names the way of
    drawing them, and `["capital_errors"]` gives the parts of the capital's standard error that come
    from the `"paths"`, the `"ranked"` scenarios and the proxy's `"scenarios"`. Memory holds one
    number for every 32 samples.

    Args:
        risk: any with a `conditional_value`, however rough.
        samples: the most calls of `inner`, from about a million up.
        scenarios: the most on which the new proxy is measured. They cost no call of `inner`.
        ranked: the scenarios of the fourth round, rounded down to a power of two. Each takes at
            least 72 samples. At 0 their number follows from the samples and the state's size.
        fit: of that proxy, from the state. By default it is `proxies.best_network`.
        levels, measures: as in `rmjax.verify`.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("put")
    >>> rough = rmjax.measure(key, problem, lambda x: -x[0], inputs="state", outer=1_024)
    >>> line = rmjax.proxies.polynomial(degree=2)
    >>> round(float(rmjax.refine(key, problem, rough, samples=2**20, fit=line).capital), 1)
    4.1
    """
    first = value_of(risk, problem := require_problem(problem))
    require_count(samples, "samples", LEAST_SAMPLES)
    require_count(scenarios, "scenarios")
    require_count(ranked or _LEAST_RANKED, "ranked, unless it is 0,", _LEAST_RANKED)
    measures = require_measures(measures)
    require_fit(fit := fit or proxies.best_network(effort=0.7))
    require(
        can_refine(problem, samples, ranked),
        "refine needs a JAX payoff with inner drivers, and some 200 samples for each of a problem's"
        " given or ranked scenarios. Use rmjax.verify.",
    )
    levels, dtype = require_levels([risk.level, *levels]), driver_dtype(problem)
    keys, tails = (fold_in(key, i) for i in itertools.count()), tails_of(levels, dtype)
    run = Simulation(keys, problem, tails, chunk_pieces(problem, state_size(problem), samples))
    rounds, exact = Rounds.of(problem, samples, ranked), problem._given is not None

    source = (
        None if exact else find_source(next(keys), problem, first.on_rows, levels, _SEARCH_ROWS)
    )
    drawn = run.scenarios(source, rounds.exploring[0] or rounds.labelling[0], first)
    scheme, way = run.best_scheme(drawn, first, rounds.trial[1])
    if rounds.exploring[0]:
        source = run.aimed(source, drawn, run.scores(drawn, scheme, rounds.exploring[1]).values)
        drawn = run.scenarios(source, rounds.labelling[0], first)
    value, guesses = run.refitted(fit, drawn, scheme, *rounds.labelling)
    source = run.aimed(source, drawn, guesses)
    drawn = run.scenarios(source, rounds.ranking[0], value)
    scored, doubts, overall = run.ranked(drawn, scheme, rounds)
    pool, proxy = run.pool(scored), run.pool(drawn)
    fresh, spent = run.valued(scored, pool, scheme, samples - rounds.cost)

    amounts, errors, wanted = fresh_means(pool, fresh, tails)
    limits = on_device((0.0, np.int32(max(scenarios // len(drawn.z), 1))), dtype)
    measured = measure_pool(proxy, source, value.on_rows, tails, wanted, *limits)
    found, parts = settled_figures(
        pool, proxy, measured, fresh, (amounts, errors), doubts, tails, exact, not problem.keyed
    )
    spent = risk.evaluations + (rounds.cost + spent) * problem.cost
    risk = replace(risk, evaluations=spent, conditional_value=value)
    paths = way if is_traced(way) else SCHEMES[way]
    risk = reported(problem, risk, found, levels, measured, paths=paths, capital_errors=parts)
    evidence = Evidence(pool, proxy, fresh, doubts=overall)
    return with_measures(risk, measures, evidence, source, value.on_rows)
