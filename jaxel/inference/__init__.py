"""What is done with any posterior: finding it, tuning a sampler for it, and judging the draws.

Start with `_sample.py`, which goes from a guess to draws as one pure function. It finds the modes
with `search/`, tunes with `warmup/` and judges with `_diagnostics.py`. `_laplace.py`,
`_interval.py` and `_adaptation.py` offer parts of that, and `_derivatives.py` makes the pure
functions differentiable. `approximate/` holds the methods that need no Markov chain, and
`_small_sample.py` the calibration for few units.
"""
