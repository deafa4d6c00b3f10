"""The solvers of a fit's linear system: ``cg``, ``cholesky`` and ``spline``.

``tiled`` has their common signature, and ``accuracy`` decides whether a solution will do.
"""
