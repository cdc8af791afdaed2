"""`jaxel.table`. Start with `_table.py`, whose cells `_formats.py` writes out."""
