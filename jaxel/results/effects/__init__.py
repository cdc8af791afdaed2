"""What a formula's result says of the response: predictions, marginal effects and curves.

Start with `_formula_result.py`, which has the public methods, and `_rows.py`, which has what they
read. `_effects.py` averages over rows, whose design `_recoder.py` recomputes, and
`_sample_error.py` allows for those rows being a sample.
"""
