"""The host's part of a run: segments, threads, progress, checkpoints and interruption.

Start with `_sampling.py`, which runs chains until they converge. It advances them through
`_segments.py`. An *ensemble* is the chains of one model: `_posterior.py` makes ensembles of the
analyses' sampler, `_jumps.py` of the reversible jump, and `_chains.py` of any BlackJAX algorithm.
No move or tuning is defined here.
"""
