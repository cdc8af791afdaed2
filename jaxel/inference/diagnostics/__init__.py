"""R-hat and effective draws, and whether a run has converged.

Start with `_diagnostics.py`. The statistics of one scalar are in `_chain_statistics.py`.
"""
