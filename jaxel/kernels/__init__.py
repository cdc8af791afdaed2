"""Markov kernels with BlackJAX's `init` and `step`. All of it is pure and traceable.

Start with `_two_step.py`, the paper's Algorithm 1. `selection/` holds its Algorithm 2, the
reversible jump. `_metropolis.py` runs the cycle of `moves/` that the analyses use. All three decide
through `_accept.py`. `_target.py` is the posterior as the searches and the moves take it.
"""
