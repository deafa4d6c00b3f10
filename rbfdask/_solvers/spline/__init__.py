"""The natural cubic spline, which is the cubic kernel in 1-D, as a banded system."""
