"""Choosing the scale and the smoothing (the nugget) from the data."""
