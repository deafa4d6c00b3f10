"""The factorisation as tasks."""
