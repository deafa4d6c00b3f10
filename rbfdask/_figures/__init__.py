"""Pictures of grids and models, and the report."""
