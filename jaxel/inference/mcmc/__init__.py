"""The chain loop, its warm-up, its moves and its diagnostics."""
