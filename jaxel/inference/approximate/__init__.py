"""Importance sampling, enumeration and the variational fit."""
