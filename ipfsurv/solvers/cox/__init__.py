"""Partial likelihoods, under each treatment of ties."""
