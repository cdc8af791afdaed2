"""Results and checkpoints on disk, with no pickle.

Start with `_storage.py`, which writes and reads the file. `_packing.py` turns values into its JSON
and arrays, and `_older_releases.py` brings the files of earlier releases up to date.
"""
