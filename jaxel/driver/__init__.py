"""The host's part of a run: segments, threads, progress, checkpoints and interruption."""
