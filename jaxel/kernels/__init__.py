"""Markov kernels with BlackJAX's `init` and `step`."""
