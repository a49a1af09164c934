"""Estimators of risk. Private: import these from `rmjax`.

`_estimate.py` has the default estimator, whose steps are in `engine/`. The other estimators are in
`methods/`, and `transforms/` makes new ones from them. `books/` runs the engine on many positions.
"""
