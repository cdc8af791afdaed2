"""`quantreg`."""
