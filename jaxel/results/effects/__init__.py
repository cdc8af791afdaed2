"""What a formula's result says of the response: predictions, marginal effects and curves.

Start with `_formula_result.py`, which has the public methods. `_effects.py` averages over rows,
whose design `_fitted_rows.py` recomputes, and `_sample_error.py` allows for those rows being a
sample. `_delta_method.py` gives an estimate the same methods.
"""
