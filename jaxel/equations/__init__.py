"""Ready moment functions."""
