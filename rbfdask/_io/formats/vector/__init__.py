"""Formats that hold points, lines and polygons."""
