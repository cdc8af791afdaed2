"""What running JAX code well takes. Nothing here knows any statistics.

`compiling/` compiles programs and keeps them on disk, and `_placement.py` spreads chains over cores
and devices. `_devices.py` says which devices the user chose, and is the file to open first. The
other files serve every layer: seeds, shared keywords, warnings and the progress line.
"""
