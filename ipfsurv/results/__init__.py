"""What every result shares: coefficients, curves, summaries, and the protocols that other folders rely on.

Nothing here knows one kind of model from another. Each kind implements `protocols.FittedModel`, and users hold it
wrapped in a `model_fit.ModelFit`, whose methods call on `coefficients`, `curves` and `ratios`.
"""
