"""The values of a formula's terms, on the fitted rows and on new ones.

Start with `_encoder.py`, which `_fitting.py` fits. A *factor* is one expression of a term, as in
formulaic, whether it gives labels or numbers. formulaic supplies the transforms, the contrasts and
the products (`_matrix.py`). We evaluate the factors ourselves, in `_expressions.py`, which lists
the faults that this avoids.
"""
