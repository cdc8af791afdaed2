"""The marginal likelihood, which `_evidence.py` estimates by importance sampling.

`_fingerprint.py` records enough of a fit for `compare` to tell whether two evidences are
comparable.
"""
