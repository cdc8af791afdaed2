"""Compiling, caching, devices, memory, progress and warnings. It knows no statistics."""
