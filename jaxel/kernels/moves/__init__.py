"""The moves of `metropolis`, one a file. `_move.py` says what each must offer."""
