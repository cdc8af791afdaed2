"""Inference without a Markov chain: importance sampling, enumeration and a variational fit.

Start with `_importance.py`. It and `_enumeration.py` weigh their draws through `_weights.py`.
"""
