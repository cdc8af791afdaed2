"""The one way from a model to a result."""
