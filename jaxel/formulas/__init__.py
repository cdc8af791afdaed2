"""From frames and formulas to named columns. It knows nothing of JAX or of likelihoods."""
