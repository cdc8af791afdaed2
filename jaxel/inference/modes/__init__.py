"""The pure search for a posterior's modes: fixed shapes, and every step a batch of points."""
