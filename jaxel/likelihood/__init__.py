"""The log empirical likelihood ratio of moment conditions, and the MCELE.

Start with `_likelihood.py`. A `Likelihood` evaluates a moment function (`_equation.py`) on the
rows, which gives a moment matrix (`matrices/`). A sampling design maps that to the independent
units (`designs/`), and one solver maximises the dual (`dual/`). On large problems a sampler first
asks `bounds/`, which often decide a step without a solve.

`_log_likelihood.py` and `_mcele.py` hold the public functions of those names. `_gauss_newton.py`
finds the moments' roots, for the MCELE and for the search.
"""
