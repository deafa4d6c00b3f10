"""The linear algebra of a fit. Arrays in, arrays out."""
