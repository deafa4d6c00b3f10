"""The report: one self-contained page on a map and the model behind it."""
