"""The fast multipole method (FMM): kernel sums in linear time, for any kernel.

It is both CG's matrix product and the model's evaluator. Expansions are Chebyshev series of the
kernel itself, as in Fong and Darve's black-box FMM.

``traversal`` walks the trees and decides how each pair of boxes interacts, and ``plan`` keeps the
resulting interaction lists. A sum then takes these steps, which ``passes`` orders:

=======  ===========  ================================================
P2M      ``p2m_l2p``  from the sources in a box to its multipoles
M2M      ``m2m_l2l``  from children's multipoles to their parent's
M2L      ``m2l``      from multipoles to a distant box's local expansion
L2L      ``m2m_l2l``  from a local expansion to the children's
L2P      ``p2m_l2p``  from a local expansion to the targets in its box
P2P      ``p2p``      directly between the points of nearby boxes
=======  ===========  ================================================

``field`` evaluates a fitted sum at any targets, and ``tiled`` is the product over a fit's tiles.
On the sphere, that product is taken in the ``stereographic`` plane where the kernel allows.
"""
