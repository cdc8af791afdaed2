"""The reversible jump kernel, and what only it needs.

Start with `_reversible_jump.py`, the paper's Algorithm 2, whose posterior is `_model.py`.
`_surrogate.py` and `_surrogate_jump.py` go beyond the paper: they are the default jump, which
warm-up adapts for `select`.
"""
