"""The support, modes, tails and profiles of a likelihood."""
