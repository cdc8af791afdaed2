"""The matrices of a regression, with all that the analyses need to know of its rows.

Start with `_design.py`, which defines `RegressionDesign`, and `_assembly.py`, which builds it. The
other files each add one part: the response, censored times, absorbed effects under the identity and
the log link, and pooled groups.
"""
