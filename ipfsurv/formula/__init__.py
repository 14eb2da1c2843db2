"""Models as text: parsing a formula, its functions and splines, and coding it with the data as a design.

Nothing here fits a model.
"""
