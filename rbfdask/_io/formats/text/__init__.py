"""Tables and grids in text, as people really save them."""
