"""Warm-up: pure functions that tune a kernel from its own draws, a round at a time.

Start with `_cycle.py`, which tunes the moves that `_choice.py` picks. `_loop.py` runs its rounds in
one compiled loop, and the driver runs the same rounds from the host. `_jumps.py` tunes the
reversible jump.
"""
