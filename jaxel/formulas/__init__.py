"""From a frame and a formula to named matrices. Nothing here knows of JAX or of likelihoods.

Start with `_read.py`, which goes through the folders in this order. `frames/` reads the user's
columns and finds the complete rows. `syntax/` parses the formula into terms. `terms/` evaluates
them, and keeps what it learns in an `Encoder` for new rows. `design/` assembles the
`RegressionDesign` that every analysis of a formula receives.
"""
