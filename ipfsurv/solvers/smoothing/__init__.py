"""Graduation: by Whittaker-Henderson smoothing, with the banded algebra under it, and by laws of mortality."""
