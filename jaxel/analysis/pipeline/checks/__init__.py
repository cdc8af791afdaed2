"""The checks that come before any search, each of which raises or warns with a cause and a cure.

`_sampling.py` applies to every analysis, and is the one to read first. `_regression.py` checks a
formula's response and levels.
"""
