"""What every result shares: coefficients, curves, summaries, and the protocols that other rooms rely on.

Nothing here knows one kind of model from another.
"""
