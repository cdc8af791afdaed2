"""Starts, warm-up, many chains, point estimates and evidence."""
