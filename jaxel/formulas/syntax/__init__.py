"""A formula's text, parsed by formulaic into terms. Nothing here evaluates a term.

Start with `_parsing.py`. `_names.py` hides the columns' names behind aliases, and matches a term's
name however it is spaced. `_mistakes.py` finds what the writer probably did not mean.
"""
