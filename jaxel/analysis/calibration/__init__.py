"""`calibrate`: how often an analysis's intervals cover, on simulated data sets.

Start with `_calibrate.py`, which builds each data set's model. `_study.py` samples many of them
side by side.
"""
