"""What a cube of deaths and exposure is, and how it is reshaped and stored."""
