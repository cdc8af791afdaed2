"""R-hat, effective draws, and the verdict on a run."""
