"""Preconditioned conjugate gradients (CG), with the FMM as the matrix product."""
