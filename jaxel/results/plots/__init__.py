"""The pictures that several results share. Start with `_style.py`, which every plot uses."""
