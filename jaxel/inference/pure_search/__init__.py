"""The search for a posterior's modes that `laplace`, `sample` and `adaptation` run under `jit`.

Its shapes are fixed, and every step evaluates a batch of points. Start with `_peaks.py`: it takes
the starts of `_starts.py`, and climbs from each with `_ascent.py`. `_mass.py` then looks along the
tails. It shares its methods and constants with `host_search/`, which explains why there are two.
"""
