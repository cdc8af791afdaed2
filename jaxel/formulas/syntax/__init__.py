"""A formula's text, parsed by formulaic into terms. Nothing here evaluates a term.

Start with `_parsing.py`. Column names are first hidden behind `_aliases.py`, and lme4's terms cut
out by `_group_terms.py`. `_mistakes.py`, `_instruments.py` and `_dialects.py` find what the writer
probably did not mean. `_names.py` matches a term's name however it is spaced.
"""
