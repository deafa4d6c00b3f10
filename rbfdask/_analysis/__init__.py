"""How far a surface can be trusted: power functions, and cross-validation."""
