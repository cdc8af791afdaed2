"""Whether a posterior can be trusted, beyond what R-hat can see.

Start with `_verdict.py`, which sets the draws against what the search found. `_far_mass.py` looks
for mass on a plateau or in a gap in the data, and `_unidentified.py` for parameters that only the
prior determines.
"""
