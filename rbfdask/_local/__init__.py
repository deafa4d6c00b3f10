"""Local kriging: the kernel system on one small stencil, and what follows from it.

``factorisation`` is the solve itself. ``kriging`` applies it at targets, on stencils from
``surroundings``. ``power`` gives the power function, whose square is the kriging variance, and the
leave-one-out errors. ``likelihood`` scores a kernel and a nugget. ``dense`` solves a small problem
whole.
"""
