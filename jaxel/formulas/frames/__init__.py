"""The user's frame, from any library, as tidy columns on complete rows.

Start with `_dataset.py`, which reads each column once through `_columns.py`. `_complete_rows.py`
drops the rows with gaps, in the columns and in the options of `_row_options.py`. `_labels.py` warns
of labels that are not what they seem. `_forms.py` gives new rows the time zones and number types of
the fitted ones.
"""
