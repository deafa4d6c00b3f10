"""The preconditioner."""
