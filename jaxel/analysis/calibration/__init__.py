"""`calibrate`: how often an analysis's intervals cover, on simulated data sets.

Start with `_calibrate.py`. `_analyses.py` builds each data set's model, and `_study.py` samples
many of them side by side.
"""
