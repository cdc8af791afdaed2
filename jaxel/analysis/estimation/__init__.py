"""`estimate` and `test`: maximum empirical likelihood, with profile intervals and no prior.

Start with `_estimate.py`, and then `_result.py`. `_profiles.py` finds the confidence sets,
`_restricted.py` the maximum under a hypothesis, and `_ratio_tests.py` holds `test`.
"""
