"""The direct solver: a blocked Cholesky factorisation, with iterative refinement."""
