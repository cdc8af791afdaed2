"""`estimate` and `test`: inference without a prior."""
