"""Sampling designs: linear maps on the rows of moments that do not depend on the parameter."""
