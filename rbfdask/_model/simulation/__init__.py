"""Conditional simulation: surfaces that the data allow, with the model's own covariance."""
