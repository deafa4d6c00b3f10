"""Contour lines and meshes of a model."""
