"""Products whose holder acts at every date: swing options, withdrawals, stores and hedges.

A rule gives the action from the date, the market and what is held. Rules are learned in two ways,
and the best of them on independent paths is the policy. Each file uses only those below it:

    _policy      `best_policy` and its result
    _greeks      the derivatives of its value
    _solve       learns the rules, chooses one and measures it on fresh paths
    _reach       how far a table must search for an action
    _descent     a network as the rule, trained by gradients through the simulator
    _backward    a rule from dynamic programming, and the dual bound
    _regression  one date's fit of the value and its martingale, for all the nodes of a grid
    _grid        the nodes that stand for what may be held at a date
    _decisions   `Decisions`, and a path that follows a rule

Inside, what is held and the action are flat vectors.
"""
