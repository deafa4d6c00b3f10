"""A fitted model, and what is derived from it."""
