"""The fits that `proxies.best_network` chooses among, one by one, to mix with others."""

from ... import proxies
from ...core._problem import Problem, require_problem
from ...core._proxy import Fit
from ...proxies.smooth._fits import FEW_DIRECTIONS, FEW_INPUTS, ON_SLOPES


def candidates(problem: Problem) -> dict[str, Fit]:
    """By name, fits that suit a sample of this problem's drivers, the likeliest first.

    All are `proxies.smooth_network`: on the drivers or in the state, with derivatives or on values
    alone. Values alone cannot fix a network of many inputs, so there it is tried in a few
    directions too. Given scenarios have no drivers to speak of, and get only the fits in the state.
    """
    require_problem(problem)
    network = proxies.smooth_network()
    twin = proxies.differential(network, derivatives=ON_SLOPES, per_input=False)
    fits = {"differential network": twin, "network": network}
    if problem.dimension > FEW_INPUTS or problem._given is not None:
        fits["narrow network"] = proxies.smooth_network(directions=FEW_DIRECTIONS)
    in_state = {f"{name} in the state": proxies.in_state(fit) for name, fit in fits.items()}
    return in_state if problem._given is not None else fits | in_state
