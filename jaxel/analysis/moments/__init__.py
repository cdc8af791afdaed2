"""`fit` and `compare`: the posterior of any moment model."""
