"""A run's progress on disk. Start with `_checkpoint.py`.

`_same_posterior.py` decides whether a file belongs to the call that would resume it.
"""
