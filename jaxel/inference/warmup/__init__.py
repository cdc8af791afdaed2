"""Warm-up: pure functions that tune a kernel from its own draws, a round at a time."""
