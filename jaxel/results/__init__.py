"""What all results share. Each analysis subclasses these for its own result.

Start with `_report.py`, which prints and saves, and `_posterior.py`, which adds draws.
`_coefficients.py` adds `hypothesis`. A formula's result also gains `effects/`, and a pooled one
`groups/`. `tables/`, `plots/` and `files/` present and store results.
"""
