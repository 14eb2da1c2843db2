"""From a user's file to a clean DataFrame, and back."""
