"""The moves of `metropolis`, one a file. Each proposes a point, and one shared step judges it.

Start with `_move.py`, which says what a move must offer, and `_independence.py`, the simplest. Most
take their shape from `_mixture.py`. `_bands.py` is a cheap force for Hamiltonian moves on
quantiles.
"""
