"""What the user passed, as a likelihood in float64.

For a formula, start with `_working_design.py`. Under censoring, `_baselines.py` finds who is
followed for how long, and `_follow_up.py` restricts a mean.
For a user's own moments, start with `_moments.py`, which reads the data through `_data.py`, traces
the function through `_tracing.py`, and checks its indices through `_indices.py`.
"""
