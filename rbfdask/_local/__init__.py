"""Local kriging."""
