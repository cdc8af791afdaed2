"""What a partially pooled result says of its groups. Start with `_result.py`."""
