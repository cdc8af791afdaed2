"""Partial pooling: effects that vary by group, as in `(1 + x | school)`.

Start with `_across.py`, the model of `regression` and `estimate`; `_identified.py` refuses what the
rows cannot determine. `quantreg` pools within groups instead, in `quantiles/pooled/`. Both take
their sds and priors from here.
"""
