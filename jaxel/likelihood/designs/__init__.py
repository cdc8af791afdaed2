"""Sampling designs: linear maps on the rows of moments that do not depend on the parameter.

Start with `_step.py`, which says what one map must offer. Each map has a file of its own,
`_sampling_design.py` composes them, and `_keywords.py` declares the options that users pass.
"""
