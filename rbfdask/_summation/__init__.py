"""Sums of a kernel over many points, to a stated accuracy. Arrays in, arrays out."""
