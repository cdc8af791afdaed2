"""The dual solve, its derivatives, and the MCELE."""
