"""`calibrate`."""
