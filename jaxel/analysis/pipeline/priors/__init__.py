"""A user's prior, as a log density of the working coordinates.

Start with `_prior.py`, which takes any parameter. `_by_term.py` adds what formulas offer: priors by
a term's name, and the weak default.
"""
