"""Contracts with many dates: early exercise, exposure, initial margin and future capital.

Every method regresses backwards through the dates on one set of paths, and then measures on fresh
ones. A step is the time from one date to the next: step `t` leads to date `t`, and step 0 starts
today. Arrays have the paths along their last axis. Each file uses only those below it:

    _exercise, _exposure, _capital   the three methods
    _at_date      the `Problem` at one date
    _net_value    a block's exposure, less collateral and initial margin
    _collateral   the terms of an agreement, and the calls that are met
    _profile      the result of `exposure`, and the valuation adjustments
    _tail         a tail given the state, for margin and capital
    _probes       the move over a window on a few paths, from the contract's own steps
    _timing       when within a step its risk arrives
    _netting      a netting set's value at any time on fresh paths
    _backward     the loop from the last date to the first
    _differences  derivatives to the parameters that move a jump
    _evidence     tests of whether the state is complete, and whether the drivers see ahead
    _memory       one more number for a state that is not complete
    _own_fit      what a user's own fit needs
    _regression   the fit of one step
    _martingale   what is fitted: the continuation value, and a martingale that hedges it
    _contract     `Contract`, and the netting of several
    _simulation   blocks and rounds of paths, and derivatives along them
    _traced       the user's functions, and the date at which each driver is known

A step's fresh drivers are those that become known at its end. Fresh paths are independent of the
training paths. The regressions see only the parameters' values, while a netting set called `live`
still carries JAX's tracers, and is used only for derivatives.
"""
