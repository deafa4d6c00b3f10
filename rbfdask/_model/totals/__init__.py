"""Integrals of a model over regions, with their errors."""
