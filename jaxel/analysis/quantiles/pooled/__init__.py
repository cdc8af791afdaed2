"""`quantreg` with a term such as `(1 | school)`, which pools within groups.

Start with `_model.py`. The manual's method page has the mathematics, under "Pooling within groups".
"""
