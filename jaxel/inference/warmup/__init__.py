"""Warm-up: pure functions that tune a kernel from its own draws, a round at a time.

Start with `_cycle.py`, which tunes the moves that `_choice.py` picks. `_jumps.py` tunes the
reversible jump. `_loop.py` advances the chains of either, in one compiled loop of rounds or for the
driver, which runs the same rounds from the host.
"""
