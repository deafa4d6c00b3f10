"""SciPy's ``RBFInterpolator``, without its limit on size."""
