"""Partial pooling: effects that vary by group, as in `(1 + x | school)`.

`_across.py` is the model of `regression` and `estimate`, and the place to start. `quantreg` pools
within groups, in `quantiles/_pooled_model.py`. Both take their sds and priors from here.
"""
