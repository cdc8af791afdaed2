"""What all results share: tables, hypotheses, effects, plot style and files."""
