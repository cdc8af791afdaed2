"""The reversible jump kernel, and what only it needs."""
