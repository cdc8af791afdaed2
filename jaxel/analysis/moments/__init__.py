"""`fit` and `compare`: the posterior of a user's own moment conditions, and its evidence.

Start with `_fit.py`, which builds the model too. `_compare.py` weighs models against each other.
"""
