"""Cubes of deaths and exposure: building, reshaping and storing them."""
