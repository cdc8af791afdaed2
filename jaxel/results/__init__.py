"""What all results share. Each analysis subclasses these for its own result.

Start with `_report.py`, which prints and saves, and `_posterior.py`, which adds draws.
`_coefficients.py` adds `hypothesis`, whose text `_hypotheses.py` reads. A formula's result also
gains `effects/`, and a pooled one `_pooled.py`, with the groups of `_groups.py`. `_table.py`,
`plots/` and `files/` present and store results.
"""
