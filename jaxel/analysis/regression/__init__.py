"""`regression` and `iv`."""
