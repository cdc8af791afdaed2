"""The self-tuned sampler's moves, one a file. `_move.py` says what each must offer."""
