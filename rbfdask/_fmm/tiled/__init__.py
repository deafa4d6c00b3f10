"""The product of a fit's matrix with weights that are spread over tiles."""
