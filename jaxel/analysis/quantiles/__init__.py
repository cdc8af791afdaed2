"""`quantreg`: quantile regression at several levels at once.

Start with `_quantreg.py`. `_working.py` checks and rescales the rows, `_model.py` builds the model,
and `_result.py` is what the user gets. `_shortcuts.py` only makes large problems quicker.
`_followed.py` finds the rows that identify a censored quantile. `pooled/` takes over for a formula
with a term such as `(1 | school)`.
"""
