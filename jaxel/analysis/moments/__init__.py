"""`fit` and `compare`: the posterior of a user's own moment conditions, and its evidence.

Start with `_fit.py`, whose model `_model.py` builds. `_compare.py` weighs models against each
other, after `_shared_equations.py` has given formulas the same equations.
"""
