"""The analyses' search for a posterior's support, modes and tails, and for profile likelihoods.

It runs in NumPy on the host, and asks `_evaluator.py` for values at batches of points. So it can go
on for as long as a problem needs, and it compiles only a few small programs, where `pure_search/`
must compile the whole search.

Start with `_modes.py`. It finds the moments' roots (`_roots.py`), the likelihood's maximum
(`_maximum.py`), its plateaus (`_tails.py`), and then the posterior's modes (`_mode_search.py`).
"""
