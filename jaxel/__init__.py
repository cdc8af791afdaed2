"""Bayesian empirical likelihood in JAX."""
