"""Building and applying the preconditioner over tiles."""
