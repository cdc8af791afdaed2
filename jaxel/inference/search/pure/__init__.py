"""The pure functions' search: a fixed number of the steps, in compiled loops.

Start with `_peaks.py`, which ascends from the most promising starts. `_mass.py` then looks along
the tails. `_batches.py` evaluates the posterior for both.
"""
