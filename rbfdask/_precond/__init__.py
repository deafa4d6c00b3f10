"""The preconditioner of CG: M = B B', a sparse approximate inverse of the kernel matrix.

``ordering`` ranks the points from coarse to fine. ``neighbours`` and ``stencils`` give each point
its nearest earlier ones. From those, ``factor`` makes a column of B: a *contrast*, which is the
error of kriging the point from its stencil, scaled to unit variance. This is Vecchia's inverse
Cholesky factor. ``anchoring`` deals with the polynomials, ``coarse`` adds a coarse correction under
heavy smoothing, and ``tiled`` builds and applies it all over a fit's tiles. For a fit that starts
from an earlier one, ``mending`` gives the changed rows contrasts on ``wide_stencils``.
"""
