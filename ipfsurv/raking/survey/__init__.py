"""`rake_weights`: a weight for each respondent. `weights.py` is the way in."""
