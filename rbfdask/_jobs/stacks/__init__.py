"""Jobs whose output is not one model's: a map for each day or column, or of angles or classes."""
