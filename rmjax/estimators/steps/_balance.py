"""Moving work from paths to scenarios, where a rehearsal shows that those limit the answer."""

import dataclasses
import itertools

from ...core._plan import Plan
from ...core._problem import Problem, outer_size
from ...core._risk import Risk
from ...sampling._simulate import state_size
from ._rounds import Rounds, can_refine

_FACTORS = 1, 2, 4, 8, 16
_MOST_RANKED, _MOST_NUMBERS = 2**19, 2**25
_RATE = 1.1  # at which the variance falls with the number of scenarios
_CLEAR_GAIN = 1.4  # in variance, since one rehearsal's errors are rough


def rebalanced(
    problem: Problem, plan: Plan, risk: Risk, calls: int, scenario: float, ranking: float
) -> Plan | None:
    """The plan of least error that takes the time of `plan` with these calls, if it is another.

    Args:
        risk: the result of `plan`.
        scenario, ranking: in calls of `inner`, what one more of the proxy's scenarios costs, and
            what it costs to rank one, besides drawing it and its paths.
    """
    errors = {name: float(x) for name, x in risk.diagnostics["capital_errors"].items()}
    rounds, measured = Rounds.of(problem, plan.checking), risk.diagnostics["scenarios"]
    first, valuing = rounds.ranking[0], plan.checking - rounds.cost
    most = min(_MOST_RANKED, _MOST_NUMBERS // (outer_size(problem) + state_size(problem)))
    most = first if problem.keyed else most  # its ranked ones come from a fixed number of keys

    def variance(option: Plan) -> float:
        left = option.checking - Rounds.of(problem, option.checking, option.ranked).cost
        return (
            errors["paths"] ** 2 * valuing / left
            + errors["ranked"] ** 2 * (first / option.ranked) ** _RATE
            + errors["scenarios"] ** 2 * (measured / option.scenarios) ** _RATE
        )

    options = []
    for more, wider in itertools.product(_FACTORS, repeat=2):
        ranked, scenarios = first * more, measured * wider
        cost = (ranked - first) * (2 * scenario + ranking) + (scenarios - measured) * scenario
        fits = ranked <= min(most, scenarios) and can_refine(problem, round(calls - cost), ranked)
        if fits:
            sizes = {"checking": round(calls - cost), "scenarios": scenarios, "ranked": ranked}
            options.append(dataclasses.replace(plan, **sizes))
    if problem._given is not None or not options:
        return None
    best = min(options, key=variance)
    return best if _CLEAR_GAIN * variance(best) < variance(options[0]) else None
