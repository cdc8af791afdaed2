"""`select` and `dag`."""
