"""Partial pooling: effects that vary by group, as in `(1 + x | school)`.

Start with `_across.py`, the model of `regression` and `estimate`. Its equations and their fit come
from `_identity_route.py` or, under a link, `_link_route.py`. `quantreg` pools within groups
instead, in `quantiles/pooled/`, and takes its sds and priors from here.
"""
