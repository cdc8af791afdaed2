"""All the code that exists only to read what earlier releases wrote.

`_checkpoints.py` converts checkpoints of format 1, and `_results.py` mends saved results. Each is
tested on files that those releases wrote. Elsewhere an older file only lacks some fields, which
then have defaults.
"""
