"""What the user passed, as a likelihood in float64.

For a formula, start with `_working_design.py`. Under censoring, `_follow_up.py` finds who is
followed for how long, and restricts a mean. For a user's own moments, start with `_moments.py`,
which reads the data through `_data.py`, and captures the function through `_tracing.py`.
"""
