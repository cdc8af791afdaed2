"""Proved bounds on the log ratio, which decide most steps of a large problem without a solve.

A chain falls back on the full solve whenever the bounds leave its step undecided, so the posterior
stays exact. Start with `_bracket.py`, which says what bounds must offer. `_series.py` is for linear
regressions, `_condensed.py` for quantiles, and `_preconditioned.py` for any moments.
"""
