"""The moment matrix G, in the forms that make its products cheap.

Start with `_matrix.py`, which chooses a form. Any moments can be `_dense.py`, a regression's are
`_factored.py`, and those of many quantile levels also fall into `_bins.py`. A censored quantile's
are `_partly_seen.py`. `_linalg.py` factorises the small matrices that their products give.
"""
