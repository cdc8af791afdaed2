"""The analyses' search: the steps on NumPy arrays, for as long as a problem needs.

It asks `_evaluator.py` for values at batches of points, and compiles nothing else. Start with
`_modes.py`. It finds the moments' roots (`_roots.py`), a point of the support (`_support.py`), the
likelihood's maximum (`_maximum.py`) and plateaus (`_tails.py`), and then the posterior's modes
(`_mode_search.py`) and their masses (`_mixture.py`). `_profile.py` finds confidence sets.
"""
