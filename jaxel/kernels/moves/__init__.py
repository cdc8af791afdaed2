"""The moves of `metropolis`, one a file. Each proposes a point, and one shared step judges it.

Start with `_move.py`, which says what a move must offer, and `_independence.py`, the simplest. Most
take their shape from `_mixture.py`. `_bands.py` and `_near_rows.py` are parts of the moves for
quantiles, and `_bounded.py` judges by bounds on large problems.
"""
