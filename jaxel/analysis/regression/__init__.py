"""`regression` and `iv`. Start with `_regression.py`, whose model `_model.py` builds."""
