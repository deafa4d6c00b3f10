"""Grids, tables, contours and meshes, written in the formats that users ask for."""
