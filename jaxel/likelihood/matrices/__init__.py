"""The moment matrix G, in the forms that make its products cheap.

Start with `_matrix.py`, which holds the forms. `_linalg.py` multiplies at full precision, and
factorises the small matrices that their products give.
"""
