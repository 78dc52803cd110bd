"""What the tree's tables hold. Lengths are in reaches, and masses in mean masses."""

# `Particles.carried`: the size of the last force, with G = 1, and what it cost to find. Where
# softenings differ, also the support 2h and the factor ψ of the conservative term.
FORCE, COST, OWN_SUPPORT, OWN_FACTOR = range(4)

# A borrowed record: the position, then as float32 `FORCE`, or 0 if the particle is not due, and
# the mass if masses differ.
DUE, MASS = 3, 4

# A source, which is a particle or a node: the position within its cell, and then these. The last
# two exist only where softenings differ.
WEIGHT, SUPPORT, FACTOR = 3, 4, 5

# A node has also its radius, Σ m r² about its centre, and the distance within which it cannot
# stand for its particles because they are not softened alike.
RADIUS, SPREAD, UNLIKE = 6, 7, 8
NODE_FIELDS = 9

# A node's links: the oct of its children or 0 for a leaf, and its particles.
CHILD, FIRST, COUNT = range(3)
