"""Compiling loops with Numba, and the explicit SIMD vectors that they are written in."""
