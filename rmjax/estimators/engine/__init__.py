"""The steps of `rmjax.estimate`, in the order in which they run.

    _plan        turns a budget into sizes, from the work that `_cost` counts in the model
    _learn       fits the network of `_value`, to rows that `_rounds` chooses and `_simulate` labels
    _replicate   measures that network, and simulates its residuals on fresh paths
    _figures     corrects the network's mean, VaR and ES by those residuals
    _report      builds the `Risk`

With `seconds`, `_clock` drives the same steps and changes the plan as it goes. With a `start`,
`_start` takes the place of `_learn`. `_own_fit` puts a user's fit in the network's place, and
`_states` makes `risk.value`. The terms are:

    pool         many outer scenarios, which only the network values
    batch        the scenarios that are chosen from a pool to be simulated, mostly in its tail
    guess        the network's value of a scenario. A residual is a simulated loss less the network.
    group        scenarios of a batch that share their inner paths
    half         one of the two independent sets of paths on which a replicate simulates its batch
    view         what a network reads of a scenario: the state, or the outer drivers
    known        the inputs that are known at the horizon, as opposed to the inner drivers
    bend         the `b` of `asinh(b x) / b`, by which a price enters much as its logarithm would
"""
